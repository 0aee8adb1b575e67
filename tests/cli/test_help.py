import re

import pytest


def sections(text):
    """The flags under each heading."""
    parts = re.split(r"^(\S[^\n]*):$", text, flags=re.MULTILINE)[1:]
    return {
        heading: re.findall(r"^  (?:-\w, )?(--[\w-]+)", body, re.MULTILINE)
        for heading, body in zip(parts[::2], parts[1::2], strict=True)
    }


@pytest.mark.parametrize(
    "command", ["fit", "predict", "aggregate", "trend", "cv", "simulate", "lorelogram", "odds-ratio"]
)
def test_every_flag_has_a_heading_for_its_purpose(spatbin, command):
    found = sections(spatbin(command, "--help")[1])
    assert "Other" not in found and max(map(len, found.values())) <= 10
    assert "--json" in found["Output"] and "--sheet" in found["Reading the file"]


def test_a_flag_with_two_meanings_is_filed_by_its_command(spatbin):
    fit, predict = (spatbin(command, "--help")[1] for command in ("fit", "predict"))
    assert "--spacing" in sections(fit)["Model"] and "X[,Y]" in fit
    assert sections(predict)["Grid, where no table is given"] == ["--grid", "--spacing"]
    assert "--at" in sections(predict)["Prediction"]
