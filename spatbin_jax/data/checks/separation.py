"""Whether the covariates separate the responses, so that some coefficient has no finite estimate."""

import numpy as np

_SAMPLE = 2000
_TOLERANCE = 1e-9


def separating_direction(X: np.ndarray, R: np.ndarray, yes: np.ndarray, no: np.ndarray) -> np.ndarray | None:
    """Coefficients b with Xb >= 0 on the rows `yes`, <= 0 on the rows `no`, and not 0 throughout; or None.

    `R` is the triangle of X's QR factorisation. Rows with both successes and failures are in both masks.
    """
    basis = np.linalg.inv(R) * np.sqrt(len(X))
    rng = np.random.default_rng(0)
    size = max(_SAMPLE, 5 * X.shape[1])
    # Yeses and noes are sampled separately, so that the sample keeps the rare ones.
    ones, zeros = (np.flatnonzero(mask) for mask in (yes, no))
    ones, zeros = (rng.choice(rows, min(size, len(rows)), replace=False) for rows in (ones, zeros))
    signed = np.vstack([X[ones], -X[zeros]]) @ basis
    # If a sample whose design has full rank is not separated, then neither are all the rows.
    if _logit_converges(signed):
        return None
    return _linear_program(X, basis, yes, no, signed)


def _logit_converges(signed: np.ndarray) -> bool:
    """Under separation Newton's steps never shrink, until the weights vanish."""
    margin = np.zeros(len(signed))
    for _ in range(20):
        miss = 1 / (1 + np.exp(margin))
        curvature = (signed.T * (miss * (1 - miss))) @ signed
        values, vectors = np.linalg.eigh(curvature)
        if values[0] <= 1e-9 * values[-1]:
            return False
        step = signed @ (vectors @ (vectors.T @ (signed.T @ miss) / values))
        margin += step
        if np.abs(margin).max() > 25:
            return False
        if np.abs(step).max() < 1e-6:
            return True
    return False


def _linear_program(
    X: np.ndarray, basis: np.ndarray, yes: np.ndarray, no: np.ndarray, signed: np.ndarray
) -> np.ndarray | None:
    """Maximise the total margin, with no row on the wrong side. Only rows found there become constraints."""
    from scipy.optimize import linprog

    total = (yes.astype(float) - no) @ X @ basis
    waiting = np.ones(len(X), dtype=bool)
    while True:
        solution = linprog(
            -total,
            A_ub=-signed,
            b_ub=np.zeros(len(signed)),
            bounds=(-1, 1),
            options={"primal_feasibility_tolerance": _TOLERANCE},
        )
        # Any separating direction can be stretched until it meets the bounds.
        if not solution.success or np.abs(solution.x).max() < 0.5:
            return None
        direction = basis @ solution.x
        predictor = X @ direction
        wrong = np.where(predictor > 0, no, yes) * np.abs(predictor) * waiting
        worst = np.argsort(-wrong)[: min(500, np.count_nonzero(wrong > _TOLERANCE))]
        if len(worst) == 0:
            return direction
        waiting[worst] = False
        signed = np.vstack([signed, X[worst[yes[worst]]] @ basis, -X[worst[no[worst]]] @ basis])
