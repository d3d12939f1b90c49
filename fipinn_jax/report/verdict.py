"""What a result does and does not show, in words."""

from collections.abc import Iterator, Mapping
from typing import Any

from fipinn_jax.solver.settings import LARGEST_ERROR_ESTIMATE

Result = Mapping[str, Any]

_POOR_FIT = 0.25
_HEADLINES = {
    "max_rounds": "DID NOT CONVERGE: it ran out of rounds.",
    "time_limit": "DID NOT CONVERGE: it ran out of time.",
    "interrupted": "INTERRUPTED before it converged.",
    "diverged": "DIVERGED, even after more cautious retries. The last good solution is kept.",
}


def number(value: float | None) -> str:
    return "-" if value is None else f"{value:.2e}"


def verdict(result: Result) -> list[str]:
    """The headline, then one line for each thing the reader should know."""
    terms = result.get("terms") or []
    failing = [term for term in terms if not term["passed"]]
    if result["status"] != "converged":
        lines = [_HEADLINES[result["status"]]]
    elif failing:
        lines = ["CONVERGED by the paper's rule only: the guarded check fails. Do not trust it."]
    else:
        lines = ["CONVERGED: every equation and condition passed the check."]
    if not terms:
        return lines
    if result["relative_l2_error"] is not None:
        lines.append(
            f"Relative L2 error against the reference: {number(result['relative_l2_error'])}"
        )
    lines += [
        f"Fitted {name} = {value:.6g}"
        for name, value in result["parameters"].items()
        if value is not None
    ]
    lines += [_term_line(term) for term in terms]
    bound = result["bound"]
    lines.append(
        f"Theorem 4.4, with eps_r = {number(bound['epsilon_r'])}, eps_p = "
        f"{bound['epsilon_p']:.2g}, "
        f"M = {number(bound['largest_residual'])}, boundary error = "
        f"{number(bound['boundary_error'])}: "
        f"RMS error <= C * {number(bound['value'])}, for an unknown stability constant C."
    )
    if estimates := result.get("error_estimates"):
        listed = ", ".join(f"{number(size)} in {name}" for name, size in estimates.items())
        noise = " Noise in the observations adds to that." if result["observations"] else ""
        lines.append(f"Residuals this small could hide a relative error of about {listed}.{noise}")
    lines.append(f"This is a statistical statement about residuals for {result['region']}.")
    return [*lines, *_advice(result, failing), *(f"Warning: {w}" for w in result["warnings"])]


def _term_line(term: Result) -> str:
    return (
        f"{'pass' if term['passed'] else 'FAIL'} {term['name']}: RMS residual "
        f"{number(term['residual_rms'])} "
        f"(tolerance {number(term['epsilon_r'])}), P_F {term['failure_probability']:.2g} "
        f"(at most {term['failure_probability_upper']:.2g})"
    )


def _advice(result: Result, failing: list[Result]) -> Iterator[str]:
    for name, fit in result["observations"].items():
        yield f"Misfit to {name}: RMS {number(fit['misfit_rms'])}; it should be close to the noise."
        if fit["misfit_rms"] is None or fit["misfit_rms"] > _POOR_FIT * fit["spread"] > 0:
            yield f"Warning: the fit to {name} is poor. Check the model and the first guess."
    loose = [
        u
        for u, size in result["error_estimates"].items()
        if size is None or size > LARGEST_ERROR_ESTIMATE
    ]
    if loose and not result["bounded"]:
        yield (
            f"Warning: the conditions do not pin down {', '.join(loose)}. Unless one is missing, "
            "this rests on the network's habit of staying bounded far out."
        )
    elif loose:
        yield (
            "Warning: at this tolerance the equations and conditions do not pin down "
            f"{', '.join(loose)}. "
            "Add the missing condition, shorten an unstable problem, or lower the tolerance."
        )
    if where := result["divergence"]:
        cause = "is largest" if where["finite"] else "is not finite"
        yield (
            f"The residual of '{where['term']}' {cause} at {where['place']}. Guard logarithms, "
            "roots "
            "and divisions of the unknowns (with max), or lower optimizer.learning_rate if there "
            "is one."
        )
    if loose or result["status"] not in ("max_rounds", "time_limit"):
        return
    if (weight := result["causal_weight_min"]) is not None and weight < 0.9:
        yield f"A causal weight is still {weight:.2g}: late times are barely trained."
    for term in failing[:1]:
        if term["residual_max"] is None or term["residual_max"] > 300 * term["residual_rms"]:
            place = ", ".join(f"{x:.4g}" for x in term["worst_point"])
            yield (
                f"The residual of '{term['name']}' is concentrated near ({place}). If the data "
                "jump "
                "or have a corner there, no smooth network can pass; smooth them or loosen the "
                "tolerance."
            )
    sizes = [
        entry["residual_rms"] for entry in result["rounds"] if entry["residual_rms"] is not None
    ]
    if len(sizes) > 4 and min(sizes[-3:]) > min(sizes[:-3]) / 1.5:
        yield (
            "Training has stalled. Try recipe=precise, network=fourier for many oscillations, "
            "causal=true or a shorter interval for long times, or a looser relative_tolerance."
        )
    else:
        yield f"To go on, resume the run with a larger {result['status']}."
