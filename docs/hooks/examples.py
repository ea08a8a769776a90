"""Show the docstrings' examples as code. Griffe reads doctests only under `Examples:`."""

import re

import griffe


class Doctests(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **kwargs: object) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
