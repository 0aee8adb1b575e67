"""The latent likelihood with penalised coefficients u integrated out, by Laplace's approximation.

The optimiser sees only the other parameters. For each value of those, a quasi-Newton search finds u. The data's
curvature in u takes a pass over the blocks, so it is only rescaled during a climb, and measured again between climbs.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from spatbin_jax.inference.objective import Objective
from spatbin_jax.inference.optimize import Optimum
from spatbin_jax.inference.parameters import Space
from spatbin_jax.inference.steps import Lbfgs
from spatbin_jax.latent.fitting.data_curvature import SHORT, DataCurvature
from spatbin_jax.latent.fitting.inverses import inverted
from spatbin_jax.latent.fitting.objectives import LatentObjective, LeanObjective
from spatbin_jax.latent.fitting.penalty import Penaliser, Penalty
from spatbin_jax.latent.layout.batches import Curvature
from spatbin_jax.runtime import progress

_MOST_ROUNDS, _MOST_NEWTON_STEPS = 10, 30

# The curvature is not measured again after a small move, or after a modest one that can have changed it but little.
_SMALL_MOVE, _MODEST_MOVE = 0.05, 0.15

# Below this product of a parameter's influence on the curvature and its variance, the influence is taken as linear.
_SLIGHT = 0.3

# Past this many penalised coefficients, even the first climb lets their curvature follow the field.
_MANY = 100


class _State(NamedTuple):
    """The last evaluation."""

    theta: np.ndarray
    whole: np.ndarray  # with u after the coefficients
    gradient: np.ndarray  # of the data's part, in `whole`


def without(information: np.ndarray, places: slice) -> tuple[np.ndarray, np.ndarray]:
    """The information in the rest when those at `places` are maximised out; and how those follow the rest."""
    rest = np.delete(np.arange(len(information)), places)
    follow = -inverted(information[places, places])[0] @ information[places][:, rest]
    return information[np.ix_(rest, rest)] + information[rest][:, places] @ follow, follow


class PenalisedObjective(LatentObjective):
    caution, has_scores = 3, False

    def __init__(
        self,
        inner: LeanObjective,
        prior: Penaliser,
        space: Space,
        in_data: np.ndarray,
        u: np.ndarray,
        pure: Objective | None = None,
    ) -> None:
        """`inner` has u among its coefficients. `in_data` marks the spatial parameters that it depends on.

        `pure` is the same likelihood as one JAX function. It is slower, and is climbed instead by a user's optimiser.
        """
        self.pure, self.visits = pure, inner.visits
        self.inner, self.prior, self.space, self.bounds = inner, prior, space, space.bounds
        self.engine, self.batches, self.data, self.precision = inner.engine, inner.batches, inner.data, inner.precision
        self.warm, self.tolerance = None, 1e-2 if len(self.batches.blocks) > 1 else 1e-3
        self._in_data, self._settled = in_data & space.free[space.coefficients :], self.tolerance
        self.places = slice(space.coefficients, inner.space.coefficients)
        self._first_u, self._state = u, _State(*3 * [np.zeros(0)])
        # The data's information in `whole`, and its derivatives in the spatial parameters.
        self._information = np.zeros((0, 0))
        # A copy of that information, which only guides the search for u. The objective's value does not depend on
        # the copy, so it is measured again whenever that search has far to go.
        self._for_steps = self._information
        self._changes: dict[int, np.ndarray] = {}
        self._in_u = DataCurvature.held(self._information, *2 * [np.ones(len(in_data))])

    @property
    def u(self) -> np.ndarray:
        return self._state.whole[self.places]

    def _whole(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.insert(theta, self.space.coefficients, u)

    def penalty(self, theta: np.ndarray) -> Penalty:
        return self.prior.at(theta[self.space.coefficients :], self._in_u)

    def _begin(self, theta: np.ndarray) -> bool:
        whole = self._whole(theta, self._first_u)
        value, gradient = self.inner(whole)
        if np.isfinite(value):
            self._state = _State(theta, whole, gradient)
            self._measure(rough=True)
            if self._follows_field and self.engine.link.name == "probit":
                # The curvature grows without limit as the nugget shrinks, and a climb blind to that runs off there.
                self._follow(self._sampler())
            # Many coefficients shift the field's maximum by several errors, which would waste a blind climb.
            elif self._follows_field and self.prior.size > _MANY and self.inner.is_large:
                self._measure_rates(self._sampler())
        return bool(np.isfinite(value))

    def _measure(self, rough: bool = False) -> None:
        (lower, upper), endless = self.bounds, np.full(self.prior.size, np.inf)
        self.inner.bounds = self._whole(lower, -endless), self._whole(upper, endless)
        free = np.r_[np.ones(self.places.stop, bool), self._in_data]
        self._information = self._for_steps = self.inner.measured(self._state.whole, free, rough)
        spatial = self._state.whole[self.places.stop :]
        lower, upper = lower[self.space.coefficients :], upper[self.space.coefficients :]
        units = np.where([one.log for one in self.space.spatial], 1, np.clip((upper - lower) / 2.5, 1e-3, 30))
        units *= np.where(spatial < (lower + upper) / 2, 1, -1)
        self._in_u = DataCurvature.held(self._information[self.places, self.places], spatial, units)

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        if not (self._information.size or self._begin(theta)) or not np.all(np.isfinite(self._information)):
            return np.nan, np.full(len(theta), np.nan)
        penalty, places, last = self.penalty(theta), self.places, self._state
        expected = last.gradient - self._for_steps @ (self._whole(theta, self.u) - last.whole)
        inverse = self._inverse_for_steps(penalty)
        u, step = self.u, inverse @ (expected[places] - penalty.precision @ self.u)
        best, length, memory = -np.inf, 1.0, Lbfgs()
        for _ in range(_MOST_NEWTON_STEPS):
            whole = self._whole(theta, trial := u + length * step)
            value, gradient = self.inner(whole)
            value -= trial @ penalty.precision @ trial / 2
            if not value > best - 0.1:
                if not np.isfinite(best) and length < 0.1:
                    break
                length /= 4
                continue
            residual = gradient[places] - penalty.precision @ trial
            if np.isinf(best) and self.prior.size <= _MANY and residual @ inverse @ residual > self._settled:
                self._for_steps = self._for_steps.copy()
                self._for_steps[: places.stop, : places.stop] = self.inner.curvature(whole).information
                inverse = self._inverse_for_steps(penalty)
            u, best, step, length = trial, value, memory.direction(trial, residual, inverse), 1.0
            if residual @ step < self._settled:
                self._state = _State(theta, whole, gradient)
                # The gain from the last step in u is only estimated, which blurs the value.
                blur = max(0.02, self._settled / 4) / abs(value)
                self.precision = self.precision._replace(rounding=max(self.inner.precision.rounding, blur))
                return self._at_mode(theta, value + residual @ step / 2, gradient, step, penalty)
        return np.nan, np.full(len(theta), np.nan)

    def _inverse_for_steps(self, penalty: Penalty) -> np.ndarray:
        if self._for_steps is self._information:
            return penalty.covariance
        return inverted(self._for_steps[self.places, self.places] + penalty.precision)[0]

    def _at_mode(
        self, theta: np.ndarray, value: float, gradient: np.ndarray, step: np.ndarray, penalty: Penalty
    ) -> tuple[float, np.ndarray]:
        """The last, short Newton step is allowed for without being taken."""
        spatial = theta[self.space.coefficients :]
        gradient = np.delete(gradient - self._for_steps[:, self.places] @ step, self.places)
        gradient[self.space.coefficients :] += self.prior.gradient(spatial, self.u + step, penalty, self._in_u)
        return value + penalty.log_volume, gradient

    def joint_information(self, theta: np.ndarray) -> np.ndarray:
        """In the coefficients, u and the spatial parameters."""
        self.settle_at(theta)
        found, n_coefficients = self._information.copy(), self.space.coefficients
        found[n_coefficients:, n_coefficients:] += self.prior.information(theta[n_coefficients:], self.u, self._in_u)
        return found

    def information(self, theta: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> np.ndarray:
        return without(self.joint_information(theta), self.places)[0]

    def rough_information(self, theta: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> None:
        return None

    def _sampler(self) -> Callable[..., np.ndarray]:
        """The data's curvature after a move in the spatial parameters, which the coefficients follow."""
        count, whole = self.places.stop, self._state.whole
        held = self._information[:count, :count].copy()
        held[self.places, self.places] += self.penalty(self._state.theta).precision
        follow = -inverted(held)[0] @ self._information[:count, count:]
        # With no curvature in some coefficient, the others cannot say how it would follow.
        follow = np.nan_to_num(follow)
        return cache(lambda *move: self.inner.sampled_curvature(whole + np.r_[follow @ move, move]))

    def _measure_rates(self, after: Callable[..., np.ndarray]) -> None:
        own, in_u = self._in_u, (self.places, self.places)
        here, self._changes = after(*0 * own.anchor), {}
        seen = np.diag(here[in_u])
        for place in np.flatnonzero(self._in_data).tolist():
            move = SHORT * np.diag(own.units)[place]
            self._changes[place] = change = (after(*move) - here) / move[place]
            own.rates[:, place] = np.divide(np.diag(change[in_u]), seen, np.zeros(len(seen)), where=seen > 0)

    def _follow(self, after: Callable[..., np.ndarray]) -> Penalty:
        """Measure the curvature's first derivatives, and how far they can be trusted."""
        penalty, own, in_u = self.penalty(self._state.theta), self._in_u, (self.places, self.places)
        self._measure_rates(after)
        for place, change in self._changes.items():
            rates = own.rates[:, place]
            own.slope[place] = (penalty.informed @ rates - np.sum(penalty.covariance * change[in_u])) / 2
            own.influence[place] = penalty.informed @ np.abs(rates * own.units[place])
        return penalty

    @property
    def _follows_field(self) -> bool:
        return bool(np.all(np.isfinite(self._information)) and self._in_data.any())

    def _renew(self, optimum: Optimum) -> None:
        """The curvature here, and how it changes with the spatial parameters."""
        progress.report("Curvature in the penalised coefficients")
        self.settle_at(optimum.theta)
        earlier = self._in_u
        self._measure()
        if not self._follows_field:
            return
        own, in_u, after = self._in_u, (self.places, self.places), self._sampler()
        penalty = self._follow(after)
        # Second derivatives take more passes. They matter only where the data leave a parameter with influence vague.
        weight = own.influence * self._errors(optimum) ** 2
        if earlier.bend.any() and earlier.is_trusted_at(own.anchor):
            self._in_u = own._replace(bend=earlier.bend)
        elif weight.max() > _SLIGHT:
            places = np.flatnonzero(weight > _SLIGHT / 10).tolist()
            self._in_u = own.bent(places, penalty.precision, lambda move: after(*move)[in_u])

    def _errors(self, optimum: Optimum) -> np.ndarray:
        """Rough standard errors of the spatial parameters, in their units, and at most one."""
        free, variances = np.flatnonzero(self.space.free), np.zeros(len(optimum.theta))
        variances[free] = np.abs(np.diag(np.linalg.pinv(np.nan_to_num(optimum.information[np.ix_(free, free)]))))
        return np.minimum(np.sqrt(variances[self.space.coefficients :]) / np.abs(self._in_u.units), 1)

    def search(self, run: Callable[..., Optimum], start: np.ndarray) -> Optimum:
        if self.pure is not None:
            return self._adopt(run(start, objective=self.pure))
        # The first curvature is from far away, so the first climb is rough.
        self._settled = 1 + self.prior.size / 50
        with self.inner.roughly() if self.inner.is_large else nullcontext():
            found = run(start, tolerance=2.0)
        self._settled, steps = self.tolerance, found.steps
        for _ in range(_MOST_ROUNDS):
            self._renew(found)
            found = run(before := found.theta)
            steps, move = steps + found.steps, found.theta - before
            sizes = np.abs(move[self.space.coefficients :] / self._in_u.units) * self._in_data
            slight = (self._in_u.influence * self._errors(found)) @ sizes < _SLIGHT
            if sizes.max() < (_MODEST_MOVE if slight else _SMALL_MOVE) or abs(move @ found.information @ move) < 0.02:
                return self._at_own_curvature(replace(found, steps=steps))
        failure = "The smooths or groups did not settle together with the field. Hold a parameter with `fixed`."
        return replace(found, steps=steps, failure=found.failure or failure)

    def _at_own_curvature(self, found: Optimum) -> Optimum:
        """With the value that the curvature at the maximum gives, so that it does not depend on the way there."""
        if not self.settle_at(found.theta):
            return found
        spatial = found.theta[self.space.coefficients :]
        measured = self.inner.curvature(self._state.whole).information[self.places, self.places]
        own = self.prior.at(spatial, DataCurvature.held(measured, spatial, self._in_u.units))
        return replace(found, value=found.value + own.log_volume - self.penalty(found.theta).log_volume)

    def _adopt(self, found: Optimum) -> Optimum:
        """Make ready for the standard errors at a maximum of `pure`."""
        if self.settle_at(found.theta):
            self._renew(found)
            self(found.theta)
        return found

    def settle_at(self, theta: np.ndarray) -> bool:
        if not np.array_equal(self._state.theta, theta) and not np.isfinite(self(theta)[0]):
            return False
        return self.inner.settle_at(self._state.whole)

    def predictor(self, theta: np.ndarray) -> np.ndarray:
        return self.inner.predictor(self._whole(theta, self.u))

    def factors(self, theta: np.ndarray) -> np.ndarray | None:
        return self.inner.factors(self._state.whole) if self.settle_at(theta) else None

    def curvature(self, theta: np.ndarray, spatial: np.ndarray | None = None) -> Curvature:
        count, here = self.places.stop, theta[self.space.coefficients :]
        spatial, found = here if spatial is None else spatial, self._information[:count, :count].copy()
        for place, change in self._changes.items():
            found += change * (spatial - here)[place]
        found[self.places, self.places] += self.prior.at(spatial, self._in_u).precision
        information = without(found, self.places)[0]
        return Curvature(information, np.zeros_like(information))
