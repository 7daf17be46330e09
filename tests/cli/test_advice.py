"""What the command advises can be typed into it."""

import argparse
import ast
import re
from pathlib import Path

import pytest

import jaxfp
from jaxfp.cli.advice import in_flags

PLAIN = argparse.Namespace()


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("give starting values with params=.", "give starting values with --start."),
        ("Raise max_steps, or use fixed= or bounds=", "Raise --max-steps, or use --fix or --bound"),
        ("Give it with Model(..., params=...).", "Give it with --start."),
        ("Add noise='s' (--noise s).", "Add --noise s."),
        ("Give time_unit= (--time-unit) as", "Give --time-unit as"),
        ("Give --sort (sort=True); or (else)", "Give --sort; or (else)"),
        ("with --clock t (Model(time='t')). If", "with --clock t. If"),
        ("with --inputs u (inputs='u' in both read\n  and Model).", "with --inputs u."),
        ("The exposure (averaged=) is", "The exposure (--averaged) is"),
        ("as in domain=(0, None) or domain=(None, pi)", "as in --domain 0 inf or --domain -inf pi"),
        ("as in state=('x', 'y').", "as in --state x,y."),
        ("as in sigma='s*sqrt(x)', or", "as in --sigma 's*sqrt(x)', or"),
        ("use relative=True or law='exponential'", "use --relative or --law exponential"),
        ("Pass inputs={'u': ...}.", "Pass --inputs u."),
        (
            "Give random={'D': 'lognormal'} or x0={'x': 0}.",
            "Give --random D=lognormal or --x0 x=0.",
        ),
        (
            "Fit measurement=jaxfp.Measurement('student', sd='e').",
            "Fit --measurement student --sd e.",
        ),
        (
            "Give params=:\n    model = M(a, sigma='s')",
            "Give --start:\n    model = M(a, sigma='s')",
        ),
        ("such as jaxfp.models.ou().", "such as --model ou."),
        *((same, same) for same in ["--fix noise=1 --missing=-9 --inputs=time=3", "k = 1, p=2"]),
    ],
)
def test_arguments_become_flags(python, command):
    assert in_flags(python, PLAIN) == command


def test_no_message_of_the_library_keeps_an_argument_that_has_a_flag():
    argument = re.compile(r"(?<![-\w])(params|fixed|bounds|observe|initial|solver|noise|state)=")
    texts = [
        node.value
        for path in Path(jaxfp.__file__).parent.rglob("*.py")
        if path.parent.name != "cli" and argument.search(source := path.read_text("utf-8"))
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    messages = [text for text in texts if argument.search(text) and not {*"`\n"} & {*text}]
    assert len(messages) > 10
    assert [text for text in messages if argument.search(in_flags(text, PLAIN))] == []


def test_remedies_follow_how_the_file_was_read():
    args = argparse.Namespace(inputs=["u=Rain (mm)", "v"], every=3, log=True)
    assert in_flags("--inputs u --inputs v", args) == "--inputs 'u=Rain (mm)' --inputs v"
    assert in_flags("points (x[::4], or\n  --every 4).", args) == "points (--every 12)."
    assert in_flags("Mark:\n    --missing 0.0", args) == "Mark:\n    --missing 1"
