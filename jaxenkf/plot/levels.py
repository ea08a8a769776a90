"""Coupled differences on log–log axes, and the mean-field filter over time."""

import numpy as np

from ..base.results import draw
from ..studies.estimates import Error, why_no_rate
from ..studies.levels.multilevel.result import MeanField
from ..studies.levels.study_result import MEASURES, Along, LevelStudy, Of
from .rates import draw_guide, draw_points, lost_note, rate_legend
from .style import Z95, Canvas, Drawn, axes, check_index, colour, finish, show_warnings

_WORDS: dict[Of, str] = {
    "mean": "mean difference",
    "variance": "variance of the difference",
    "distance": "squared distance of a member",
}
_MOST_LINES = 6


@draw.register
def _(study: LevelStudy, ax: Canvas, *, of: Of | None, along: Along, label: str | None) -> Drawn:
    shown: tuple[Of, ...] = MEASURES if of is None else (of,)
    errors: dict[Of, Error] = {each: study.difference(each, along) for each in shown}
    ax, guides = axes(ax), []
    for each, error in errors.items():
        rate = None if why_no_rate(error) else study.rate(each, along)
        name = label or study.filter_name
        if of is None:
            name = f"{label}, {each}" if label else each
        draw_points(ax, error, rate_legend(name, rate, lost_note(error, study.replicates)))
        if of and rate and (nearest := round(2 * rate.slope) / 2):
            guides.append((error, nearest))
    for guide in guides:
        draw_guide(ax, *guide)
    show_warnings(ax, study.warnings, label or study.filter_name)
    other = "from twice the step" if along == "step" else "from the two halves"
    words = "difference" if of is None else _WORDS[of]
    return finish(ax, "step $h$" if along == "step" else "members", f"{words}\n{other}")


@draw.register
def _(field: MeanField, ax: Canvas, *, component: int | None) -> Drawn:
    value, stderr = field.flat_value, field.flat_stderr
    if component is not None:
        check_index("component", component, value.shape[1])
    ax, bias = axes(ax), field.step_bias + field.size_bias
    shown = range(min(value.shape[1], _MOST_LINES)) if component is None else [component]
    for index in shown:
        series, margin = len(ax.lines), Z95 * stderr[:, index] + bias
        ax.plot(
            field.labels, value[:, index], ".-", color=colour(series), label=f"component {index}"
        )
        low, high = (value[:, index] + sign * margin for sign in (-1, 1))
        ax.fill_between(field.labels, low, high, color=colour(series), alpha=0.25, linewidth=0)
    if np.issubdtype(field.labels.dtype, np.datetime64):
        ax.tick_params(axis="x", labelrotation=30)
    show_warnings(ax, field.warnings)
    return finish(ax, "time", "mean-field value, with its 95% band and bias")
