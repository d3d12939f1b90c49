"""What defines a run: its problem and its settings, and their place in the run folder."""

import dataclasses
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax

from fipinn_jax import config as configuration
from fipinn_jax.config import Config
from fipinn_jax.errors import InputError, check_keys
from fipinn_jax.files import replace_atomically
from fipinn_jax.networks.ansatz import Ansatz
from fipinn_jax.problem.model import Statement
from fipinn_jax.runs import folder as files
from fipinn_jax.solver.settings import Settings

ADJUSTABLE = (
    *("max_rounds", "time_limit", "epsilon_r", "epsilon_p", "relative_tolerance", "stop"),
    *("tolerance", "polish", "devices", "checkpoint_seconds", "report"),
)
"""The keys that may change when a run is resumed."""
_FUNCTION = "<python function>"


@dataclasses.dataclass(frozen=True)
class Setup:
    problem: Statement
    config: Config
    settings: Settings

    @classmethod
    def of(
        cls, problem: Statement, choices: Mapping[str, Any], *, keep_prior: bool = False
    ) -> "Setup":
        """`keep_prior` says that the user typed the prior, which then wins over the recipe's."""
        if (prior := configuration.recipe_prior(choices, problem.name)) and not keep_prior:
            problem = problem.with_prior(prior)
        config = configuration.resolve(choices, {"name": problem.name, **problem.tolerances})
        return cls(problem, config, configuration.build(config)).checked()

    @classmethod
    def read(cls, folder: Path) -> "Setup":
        path = folder / files.SETUP
        stored = files.read_json(path, ["problem", "settings"])
        with files.reading(path):
            problem = Statement(_thawed(stored["problem"]), folder)
            return cls(problem, stored["settings"], configuration.build(stored["settings"]))

    def checked(self) -> "Setup":
        """Refuse settings that make sense alone but not for this problem."""
        problem, settings = self.problem, self.settings
        check_keys("weights", settings.weights, [term.name for term in problem.terms])
        axis = problem.domain.time_axis
        if settings.general.causal and (axis is None or axis in problem.domain.periodic):
            raise InputError("causal: the problem has no time 't' that runs forward. Remove it.")
        ansatz = Ansatz(problem, settings.network)
        size = ansatz.size
        most = settings.optimizer.weight_limit
        if settings.general.frozen_layers >= len(ansatz.layers):
            raise InputError(
                f"frozen_layers: the network has {len(ansatz.layers)} layers with its output, so "
                "nothing would be trained. Freeze fewer."
            )
        if size > most:
            raise InputError(
                f"network: its {size} weights are too many for {self.config['optimizer']['name']}, "
                f"whose dense matrix allows {most}. Lower network.width or network.depth (deep "
                "and narrow works best), or use optimizer=adam_lbfgs."
            )
        if (settings.general.devices or 1) > jax.device_count():
            raise InputError(
                f"devices: JAX sees only {jax.device_count()}. Ask for fewer, or on a CPU set "
                f"JAX_NUM_CPU_DEVICES={settings.general.devices} before starting."
            )
        return self

    def stored_problem(self) -> dict[str, Any]:
        copies = {key: f"data/{key}.csv" for key in self.problem.files}
        return _frozen({**self.problem.spec, **copies})

    def write(self, folder: Path) -> None:
        """Data files are copied in, so that the folder stands alone."""
        problem = self.stored_problem()
        for key, source in self.problem.files.items():
            if not (target := folder / problem[key]).exists() or not target.samefile(source):
                with replace_atomically(target) as file:
                    file.write(source.read_bytes())
        files.write_json(folder / files.SETUP, {"problem": problem, "settings": self.config})

    def adjusted(self, choices: Mapping[str, Any], problem: Statement | None = None) -> "Setup":
        """The setup to resume with. Choices that would make it another run are refused."""
        check_keys("", choices, configuration.KEYS)
        config = {**self.config, **{key: choices[key] for key in ADJUSTABLE if key in choices}}
        if "stop" not in choices and config["stop"] != "paper":
            config["stop"] = configuration.implied_stop(choices) or config["stop"]
        for key, wanted in choices.items():
            have = config.get(key, configuration.defaults()[key])
            if isinstance(have, Mapping):
                entries = wanted if isinstance(wanted, Mapping) else {"name": wanted}
                pairs = [
                    (f"{key}.{k}".removesuffix(".name"), v, have.get(k)) for k, v in entries.items()
                ]
            else:
                pairs = [(key, wanted.get("name") if isinstance(wanted, Mapping) else wanted, have)]
            for name, new, old in pairs:
                if new != old:
                    raise InputError(
                        f"{name}: the run has {old}, not {new}. Leave it out or start a new run; "
                        f"resuming may change only {', '.join(ADJUSTABLE)}."
                    )
        if problem is None and self._has_functions():
            raise InputError(
                "resume: this run's problem has Python functions, which a folder cannot hold. "
                "Call fp.solve(problem, resume=folder) with the same problem."
            )
        if problem is not None and configuration.recipe_prior({"recipe": "paper"}, problem.name):
            problem = (
                problem
                if self.has_problem(problem)
                else problem.with_prior(self.problem.spec.get("prior"))
            )
        if problem is not None and not self.has_problem(problem):
            raise InputError(
                "problem: it differs from the run's. Leave it out, or start a new run."
            )
        return Setup(problem or self.problem, config, configuration.build(config)).checked()

    def has_problem(self, problem: Statement) -> bool:
        same_text = (
            dataclasses.replace(self, problem=problem).stored_problem() == self.stored_problem()
        )
        own = self.problem.files
        return same_text and all(
            own[k].read_bytes() == path.read_bytes() for k, path in problem.files.items()
        )

    def _has_functions(self) -> bool:
        return _FUNCTION in str(self.stored_problem())


def _frozen(value: Any) -> Any:
    """The problem as strict JSON can hold it."""
    if isinstance(value, Mapping):
        return {str(key): _frozen(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_frozen(entry) for entry in value]
    if callable(value):
        return _FUNCTION
    plain = (
        value is None
        or isinstance(value, int)
        or (isinstance(value, float) and math.isfinite(value))
    )
    return value if plain else str(value)


def _thawed(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _thawed(entry) for key, entry in value.items()}
    return _lost_function if value == _FUNCTION else value


def _lost_function(*_: Any) -> Any:
    raise InputError(
        "residuals: they were Python functions, which a folder cannot hold. Ask for values."
    )
