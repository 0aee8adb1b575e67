import subprocess
import sys

# In a process of its own, because each call is verified only once.
SCRIPT = """
import formulaic.parser.algos.tokenize, formulaic.transforms, sys
from spatbin_jax import InputError
from spatbin_jax.data import prepare

def attempt(formula):
    try:
        print(prepare(formula, {"x": [1, 2, 3, 5], "y": 0}, coords="x,y", check=False)[0].terms)
    except InputError as error:
        print(error)

home = sys.modules["formulaic.parser.algos.tokenize"]
tokenize, poly = home.tokenize, formulaic.transforms.poly
del home.tokenize
attempt("~ x * x")
home.tokenize = tokenize
formulaic.transforms.poly = lambda x, degree, _state: poly(x, degree, _state={})
attempt("~ poly(x, 2)")
attempt("~ x")
"""


def test_a_formulaic_that_moves_a_part_or_forgets_its_state_is_blamed():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True)
    moved, forgetful, unaffected = done.stdout.splitlines()
    assert moved.startswith("formulaic ") and "for tokens" in moved and "pip install" in moved
    assert forgetful.startswith("formulaic ") and "orthogonal polynomials (it gave a wrong answer" in forgetful
    assert unaffected == "('Intercept', 'x')"
