"""`help()` is many users' manual, so every public name explains itself, and its examples run."""

import doctest
import inspect

import pytest

import napari_teamseg as teamseg

PUBLIC = {name: getattr(teamseg, name) for name in teamseg.__all__}
for owner in (teamseg.Model, teamseg.Result):
    members = (name for name in vars(owner) if not name.startswith("_"))
    PUBLIC |= {f"{owner.__name__}.{name}": getattr(owner, name) for name in members}


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_every_parameter_and_result_is_described_and_examples_hold(name):
    member, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert text
    if inspect.isroutine(member):
        signature = inspect.signature(member)
        typed = [line.split(" : ")[0] for line in text.splitlines() if " : " in line]
        described = {word.strip("* ") for line in typed for word in line.split(",")}
        assert set(signature.parameters) - {"self"} <= described
        assert ("Returns\n---" in text) == (signature.return_annotation != "None")
    examples = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    assert examples.examples or not inspect.isfunction(member) or "." in name
    assert doctest.DocTestRunner().run(examples).failed == 0
