"""The filters: the forecast-analysis cycle, analysis methods, inflation and localization."""
