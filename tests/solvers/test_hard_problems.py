"""Each stored problem must get the certificate's verdict."""

import collections

import numpy as np
import pytest

import pgem
from pgem.numerics import compilation
from tests import differential, hard_problems
from tests.certificate import Case

pytestmark = pytest.mark.slow

PROBLEMS = hard_problems.load()
ROUTES = {
    "a ridge on all classes, by the shared matrix": "shared",
    "a small residual hides a weak direction": "spiked",
    "a class gains weight after the preconditioner was made": "spiked",
    "a stream with an unknown r": "stream",
    "a stream of classes with no penalty": "stream",
}
# Rounding hides their optima, so they may end in a failure, but not in SEPARATED.
DISTANT = ["a distant optimum among many rows", "a distant optimum among classes"]
CANCELLING = [
    f"{family} terms cancel to their last digit" for family in ("binomial", "multinomial")
]
DRIFTING = "a stream drifts along the multinomial's flat direction"
HIDDEN = ["a bounded lasso in a column of 1e11", "a pilot fit that rounding leaves undecided"]
LONG = "counts of a million, over many steps"


def kind_of(name):
    """Those of one kind share a program."""
    problem = PROBLEMS[name]
    return "rows" in problem, problem["family"], problem["penalty"], problem["X"].itemsize, name


@pytest.mark.parametrize(
    "name", sorted(PROBLEMS.keys() - {*DISTANT, *CANCELLING, DRIFTING, *HIDDEN, LONG}, key=kind_of)
)
def test_a_hard_problem_is_solved(name, monkeypatch):
    if name in ROUTES:  # or else the program of the usual route would be found, and run
        monkeypatch.setattr(compilation, "_kept", collections.OrderedDict())
    assert differential.outcome(PROBLEMS[name], ROUTES.get(name, "plain"))[0] == "right"


@pytest.mark.parametrize("name", DISTANT)
@pytest.mark.usefixtures("optimised")
def test_a_distant_optimum_that_rounding_hides_is_not_called_separation(name):
    verdict, fit = differential.outcome(PROBLEMS[name])
    assert verdict == "right" or fit.status == pgem.Status.NUMERICAL_FAILURE


@pytest.mark.parametrize("name", CANCELLING)
@pytest.mark.usefixtures("optimised")
def test_rounding_excuses_no_fit_whose_terms_cancel(name):
    assert differential.outcome(PROBLEMS[name])[0] != "wrong"


def stepped(X, y, **model):
    problem, solver = pgem.Problem(X, y, **model), pgem.AcceleratedEM()
    state = solver.init(problem)
    while state.status == pgem.Status.MAX_ITER and int(state.n_iter) < 100:
        state = solver.step(problem, state)
    return state.status, state.params


@pytest.mark.filterwarnings("ignore::pgem.ConvergenceWarning")
def test_a_step_that_fails_far_from_the_optimum_is_not_put_down_to_rounding():
    """One count outweighs the rest, and float32 can barely factorise the Hessian."""
    problem = PROBLEMS["a violation rises far from the optimum"]
    X, model = problem["X"], {"family": pgem.Poisson(), "penalty": pgem.Lasso(10.0)}
    gaps = []
    for y in np.random.default_rng(0).poisson(problem["y"], (12, len(X))):
        case = Case(X, y, "poisson", l1=10.0)
        best, fit = (pgem.fit(X.astype(dtype), y, **model) for dtype in ("float64", "float32"))
        assert case.decrement(best) < 1e-3
        for status, found in ((fit.status, fit), stepped(X, y, **model)):
            if status == pgem.Status.CONVERGED:
                gaps.append(case.objective(found) - case.objective(best))
    assert len(gaps) >= 12 and max(gaps) < 1


def test_a_stream_does_not_drift_with_all_classes_together():
    verdict, streamed = differential.outcome(PROBLEMS[DRIFTING], "stream")
    in_memory = differential.outcome(PROBLEMS[DRIFTING])[1]
    assert verdict != "wrong" and streamed.objective == pytest.approx(in_memory.objective, rel=1e-6)


@pytest.mark.parametrize("name", HIDDEN)
def test_a_sparse_fit_whose_optimum_rounding_hides_claims_no_success(name):
    assert not differential.outcome(PROBLEMS[name])[1].converged


@pytest.mark.exhaustive
@pytest.mark.usefixtures("optimised")
def test_the_rounding_of_many_steps_does_not_add_up():
    assert differential.outcome(PROBLEMS[LONG], "grid")[0] != "wrong"
