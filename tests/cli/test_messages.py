import ast
import copy
import pickle
import re
from pathlib import Path

import pytest

import spatbin_jax as sb
from spatbin_jax.cli.app import app
from spatbin_jax.cli.messages import flags_of, worded
from spatbin_jax.errors import Mention, Message, PythonOnly
from tests.support import XY, survey

FLAGS = flags_of(app)


@pytest.mark.parametrize(
    "message, python, command_line",
    [
        (Message("Raise `max_steps` or give `optimizer`."), None, "Raise --max-steps or give `optimizer`."),
        (Message("Use method='ep', with lonlat=False."), None, "Use --method ep, with --no-lonlat."),
        (Message("As in coords=('x', 'y')."), None, "As in --coords x,y."),
        (Message("{}", Mention("coords", ("a b", "c"))), "coords=('a b', 'c')", "--coords 'a b,c'"),
        (Message("{:,} in {}`sheet`", 1000, PythonOnly("its ")), "1,000 in its `sheet`", "1,000 in --sheet"),
        (Message("No fit. {}", sb.InputError(Message("See `at`."))), "No fit. See `at`.", "No fit. See --at."),
        (Message("{} in `at`", "{`fixed`}"), "{`fixed`} in `at`", "{`fixed`} in --at"),
    ],
)
def test_a_message_has_two_spellings(message, python, command_line):
    assert python is None or message == python
    for same in (message, copy.deepcopy(message), pickle.loads(pickle.dumps(sb.InputError(message)))):
        assert str(same) == message and worded(same, FLAGS) == command_line


@pytest.mark.parametrize("column", ["`fixed`", "method='ep'", "lonlat=True"])
def test_a_users_text_is_never_rewritten(spatbin, column):
    survey(30).to_csv("table.csv", index=False)
    code, _, err = spatbin("fit", "table.csv", "z ~ a", "--coords", "x,y", "--trials", column)
    assert code == 2 and f"no column {column!r}, which --trials names" in err
    with pytest.raises(sb.InputError, match=re.escape(f"no column {column!r}, which `trials` names")):
        sb.fit("z ~ a", "table.csv", coords=XY, trials=column)


def test_a_failure_shows_flags_when_it_happens_and_after_saving(spatbin):
    survey(40).to_csv("table.csv", index=False)
    options = "--coords x,y --model cross-ratio --neighbors 4 --std-errors naive --max-steps 1 --save one.spatbin"
    code, _, err = spatbin("fit", "table.csv", "z ~ a", *options.split())
    assert code == 3 and "Raise --max-steps" in err
    assert "Raise --max-steps" in spatbin("predict", "one.spatbin", "table.csv", "--marginal")[2]
    assert "Raise `max_steps`" in sb.load("one.spatbin").check()["convergence"].remedy


def test_no_error_or_warning_names_an_option_outside_a_message():
    unmarked = []
    # The arguments of `sb.godambe` and `sb.maximize` are their own, though some share a name with a flag.
    for path in (path for path in Path(sb.__file__).parent.rglob("*.py") if path.stem not in ("godambe", "maximize")):
        for call in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(call, ast.Call) and getattr(call.func, "id", "") in ("InputError", "warn") and call.args:
                pieces = call.args[0].values if isinstance(call.args[0], ast.JoinedStr) else call.args[:1]
                texts = [piece.value for piece in pieces if isinstance(piece, ast.Constant)]
                unmarked += [(path.name, text) for text in texts if worded(Message(text), FLAGS) != text]
    assert not unmarked
