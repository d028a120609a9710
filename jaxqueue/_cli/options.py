"""Arguments and options that several commands share, and how their text is read."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxqueue as jq

if TYPE_CHECKING:
    from jax import Array

    from jaxqueue._model.price import Price


def _usable_folder(folder: Path | None) -> Path | None:
    """Returns the `--out` folder, or refuses it before the run if results could not be saved there."""
    if folder is not None:
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise ValueError(f"--out needs a folder that can be written to, and {existing} is not one.")
    return folder


def _usable_file(file: Path | None) -> Path | None:
    """Returns the path of a file to be saved, or refuses it before the run if it could not be written."""
    if file is not None and (
        file.is_dir() or not os.access(file.parent, os.W_OK) or not file.parent.is_dir()
    ):
        raise ValueError(f"{file} cannot be written: name a file in a folder that exists.")
    return file


def _count(text: str) -> int:
    """Returns the whole number in a flag's text, which may be written as 1e6."""
    if len(numbers := _numbers(str(text), ":")) != 1 or not numbers[0].is_integer():
        raise typer.BadParameter(f"{text!r} is not a whole number.")
    return int(numbers[0])


def file_option(help: str) -> Any:
    """Returns an option that names a file to save, and that is checked before the command runs."""
    return typer.Option(metavar="FILE", help=help, callback=_usable_file)


ScenarioName = Annotated[str, typer.Argument(metavar="SCENARIO", help="A TOML file, or paper-1 to paper-4.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead.")]
Out = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="Also save the table, the figure and the JSON here.", callback=_usable_folder
    ),
]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
Replications = Annotated[int, typer.Option(help="Independent runs.")]
Customers = Annotated[
    int, typer.Option(metavar="N", parser=_count, help="Joining customers counted in each replication.")
]
Estimator = Annotated[
    str | None,
    typer.Option(
        metavar="controlled|conditional|paper", help="By default the first of these that is reliable."
    ),
]
Warmup = Annotated[
    int | None, typer.Option(help="Customers left out at the start. By default, enough to settle.")
]
Workload = Annotated[float, typer.Option(help="Each server's work at the start.")]
Gradient = Annotated[bool, typer.Option(help="Whether to estimate the gradient.")]
Method = Annotated[
    str | None, typer.Option(metavar="paper|adaptive|model|blind", help="Instead of the scenario's.")
]
Wrt = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="Take the gradient in arrival_rate, service.KEY, joining.KEY or costs.KEY."
    ),
]
Within = Annotated[float | None, typer.Option(metavar="T", help="The wait that the service level is about.")]
Horizon = Annotated[
    float | None,
    typer.Option(metavar="T", help="Figures over this long from the start, not in the long run."),
]
Time = Annotated[float, typer.Option(metavar="T", help="Where a timetable's cycle stands at the start.")]
Tolerance = Annotated[
    float | None,
    typer.Option(metavar="X", help="Go on until the objective's standard error is under this share of it."),
]
Objective = Annotated[
    str | None,
    typer.Option(
        metavar="profit|welfare|FORMULA", help="Or revenue. A formula in p and v is each customer's reward."
    ),
]
PRICE_HELP = (
    "The price. For a tariff or a timetable, one for all or one for each of its entries, with commas between."
)


def key_from(seed: int) -> Array:
    """Returns the raw key for `--seed`. It draws as `jax.random.key(seed)` does, but compiles nothing."""
    import jax
    import numpy as np

    from jaxqueue._model.parameters import whole

    seed = whole("--seed", seed, 0, 2**63 - 1)
    return jax.device_put(np.array(divmod(seed, 2**32), np.uint32))


def target_from(within: float | None, scenario: jq.Scenario) -> dict[str, Any]:
    """Returns the scenario's [target] as keywords, with `--within` in place of its own if that was given."""
    return scenario.target | ({} if within is None else {"within": within})


def price_from(text: str, scenario: jq.Scenario) -> Price:
    """Returns the price in `--price`, which has one number for all the scenario's prices or one for each."""
    import numpy as np

    from jaxqueue._model.price import entries

    numbers, count = _numbers(text, ","), np.size(entries(scenario.start))
    if not numbers or len(numbers) not in (1, count):
        several = f", or {count} with commas between" if count > 1 else ", with a decimal point"
        raise ValueError(f"--price must be one number{several}; got {text!r}.")
    return charged(numbers if len(numbers) > 1 else numbers[0], scenario)


def charged(numbers: float | list[float], scenario: jq.Scenario) -> Price:
    """Returns a price in the scenario's own form, from one number for all its entries or one for each."""
    from jaxqueue._model.price import for_users, in_form

    return for_users(in_form(scenario.start, numbers))


def shares_from(text: str | None) -> list[float] | None:
    """Returns the numbers in `--quantiles`, or None if the flag was not given."""
    if text is not None and not (shares := _numbers(text, ",")):
        raise ValueError(f"--quantiles must be shares with commas between, as in 0.5,0.95; got {text!r}.")
    return None if text is None else shares


def bounds_from(text: str | None) -> tuple[float, float] | None:
    """Returns the two numbers in `--bounds LOW:HIGH`, or None if the flag was not given."""
    if text is None:
        return None
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise ValueError(f"--bounds must be LOW:HIGH, as in 1:20; got {text!r}.") from None
    return low, high


def grid_from(text: str, flag: str, default_step: float | None = None) -> list[float]:
    """Returns the values that a flag's LOW:HIGH:STEP stands for. HIGH is always the last of them."""
    from jaxqueue._simulation.simulate import MOST_CASES

    numbers = _numbers(text, ":")
    if len(numbers) == 2 and default_step:
        numbers.append(default_step)
    if len(numbers) != 3 or numbers[0] > numbers[1] or numbers[2] <= 0:
        form = "LOW:HIGH" if default_step else "LOW:HIGH:STEP"
        raise ValueError(f"{flag} must be {form}, with LOW at most HIGH and a step above 0; got {text!r}.")
    low, high, step = numbers
    if (steps := (high - low) / step) >= MOST_CASES:
        raise ValueError(f"{flag} may hold at most {MOST_CASES:,} values. Take a larger step.")
    return [float(f"{low + i * step:.12g}") for i in range(math.ceil(steps - 1e-9))] + [high]


def _numbers(text: str, separator: str) -> list[float]:
    """Returns the numbers between the separators, or an empty list unless every part is a finite number."""
    try:
        numbers = [float(part) for part in text.strip("[]").split(separator)]
    except ValueError:
        return []
    return numbers if all(map(math.isfinite, numbers)) else []
