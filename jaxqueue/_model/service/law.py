"""What a service law is, and all that follows from its quantile function."""

import abc
import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxqueue._model.frozen import Frozen, Program
from jaxqueue._model.parameters import Module, Parameter, defining_class, is_ours, is_traced, real
from jaxqueue._numerics.distribution import MomentErrors, TabulatedDistribution, sigmoid, tabulate
from jaxqueue._numerics.fingerprint import digest
from jaxqueue._numerics.quadrature import at_logits, mean_of, moves_a_jump, tail_depth
from jaxqueue._numerics.recent import Recent

Sampler = Callable[[Array], Array]
Atoms = tuple[np.ndarray, np.ndarray]

_CHUNK = 1024  # quantiles a call, so that one compilation serves every table
_tables: Recent[TabulatedDistribution] = Recent(64)


class _DefaultProperty:
    """A property that a subclass may replace with a field, which a real property would forbid."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:  # or dataclasses would take this for the field's default
            raise AttributeError(self.function.__name__)
        return self.function(instance)


@dataclasses.dataclass(frozen=True)
class _QuantileTrace:
    """A law's `quantile` method, as it was traced."""

    program: Program
    is_final: bool = dataclasses.field(default=False, compare=False)  # as it is once a queue holds the law


class Service(Module):
    """The distribution of a service time, the paper's G.

    A subclass lists its parameters as fields and defines `quantile`. The fields become arrays of floats and
    get gradients; declare any other setting with `equinox.field(static=True)`. Everything else here is
    computed from `quantile`, and may be overridden with a closed form.

    Examples:
        >>> class LogLogistic(Service):
        ...     shape: float
        ...     scale: float
        ...
        ...     def quantile(self, q):
        ...         return self.scale * (q / (1 - q)) ** (1 / self.shape)
        >>> print(f"{LogLogistic(shape=2, scale=1).mean:.8f}")  # π/2
        1.57079633
    """

    # `quantile` as it was traced. The library runs this, so a variable that the method reads may change later
    # without changing the law, and a cache can tell the old law from a new one.
    _trace: "_QuantileTrace | None" = eqx.field(static=True, init=False, repr=False, default=None)
    _is_numerical: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self._is_numerical:
            for name in parameter_names(self):
                object.__setattr__(self, name, as_parameter(name, getattr(self, name)))
            object.__setattr__(self, "_trace", _QuantileTrace(_traced_quantile(self)))

    @property
    def _has_short_tail(self) -> bool:
        """Whether the tail is known to be about as short as an exponential's, or shorter."""
        return False

    @property
    def _uncertainty(self) -> MomentErrors:
        """The possible errors of the mean and the variance, which are 0 for a moment in closed form."""
        if not self._is_numerical:
            return MomentErrors()
        mean, second_moment, start = _table(self).uncertainty()
        is_exact = functools.partial(_is_overridden, self)
        return MomentErrors(
            0.0 if is_exact("mean") else mean, 0.0 if is_exact("variance") else second_moment, start
        )

    @abc.abstractmethod
    def quantile(self, q: Array) -> Array:
        """Returns the least time t with P(S ≤ t) ≥ q, for one q strictly between 0 and 1, in `jax.numpy`."""

    if TYPE_CHECKING:

        @property
        def mean(self) -> Parameter:
            """The mean service time. It can be traced and differentiated."""

        @property
        def variance(self) -> Any:
            """The variance, possibly infinite. For the host: it cannot be traced."""

    else:
        mean = _DefaultProperty(lambda law: _traced_mean(law) if is_traced(law) else _host_mean(law))
        variance = _DefaultProperty(lambda law: _table(law).moment(2, about=_host_mean(law)))

    def survival(self, times: np.ndarray) -> np.ndarray:
        """Returns P(S > time) for an array of times of at least 0, in NumPy."""
        return _table(self).survival(times)

    def corners(self) -> np.ndarray:
        """Returns the times at which `survival` has a kink or a jump."""
        return _table(self).corners()

    def atoms(self) -> Atoms | None:
        """Returns the times of a discrete law and their probabilities, or None for any other law."""
        return _table(self).atoms()

    def sampler(self) -> Sampler:
        """Returns the function from a probability to the time that is exceeded with it.

        Call this outside a scan, since it may build a table.
        """
        guard = _gap_guard(self)

        def sample(survival: Array) -> Array:
            q = 1 - jnp.asarray(survival, float)
            return _quantiles(self, jnp.minimum(q, 1 - jnp.finfo(q.dtype).epsneg)) + guard

        return sample


def parameter_names(law: Service) -> list[str]:
    """Returns the names of the law's fields that are leaves of the pytree."""
    return [field.name for field in dataclasses.fields(law) if not field.metadata.get("static")]


def as_parameter(name: str, value: Any) -> Any:
    """Returns a field of a user's law as floats. One that holds other laws or modules keeps its structure."""

    def is_numbers(node: Any) -> bool:
        return type(node) in (list, tuple) and all(is_numbers(x) or hasattr(x, "real") for x in node)

    def converted(leaf: Any) -> Parameter:
        if not (is_numbers(leaf) or hasattr(leaf, "__float__")) or isinstance(leaf, bool):
            raise ValueError(
                f"{name} must be a number or an array; got {leaf!r:.80}. Declare any other setting with "
                "equinox.field(static=True)."
            )
        return real(name, leaf, ndim=0 if is_traced(leaf) else np.ndim(leaf))

    return jax.tree.map(converted, value, is_leaf=is_numbers)


def for_a_queue(law: Service) -> Service:
    """Returns the law with its `quantile` traced anew and fixed, unless it has no trace or a final one."""
    if law._trace is None or law._trace.is_final:
        return law
    return _with_trace(law, _QuantileTrace(_traced_quantile(law), is_final=True))


def is_customised(law: Service) -> bool:
    """Returns whether a user's class defines any part of the distribution."""
    members = ("quantile", "sampler", "survival", "mean", "variance")
    return any(not is_ours(cls) and name in vars(cls) for cls in type(law).__mro__ for name in members)


def require_valid(law: Service) -> None:
    """Refuses a user's law that is no distribution of a time with a finite mean, or contradicts itself."""
    name = type(law).__name__
    if not law._is_numerical:
        if not is_ours(defining_class(law, "quantile")):
            raise ValueError(
                f"{name} has a quantile function of its own, so it must subclass Service itself."
            )
        if not is_customised(law):
            return
    if is_traced(law):
        return
    table = _table(law)
    mean, given = table.moment(1), {key: _is_overridden(law, key) for key in ("mean", "variance")}
    require_moments(name, table, given["mean"], given["variance"], "Define its {} as a property.")
    if given["mean"]:
        with _in_jax(f"The mean of {name} must be a property"):
            jax.eval_shape(lambda law: jnp.asarray(law.mean, float), _copied(law))
    for order, key in enumerate(given, start=1):
        if given[key] and math.isfinite(error := table.moment_error(order)):
            stated, found = getattr(law, key), table.moment(order, about=mean * (order - 1))
            slack = 10 * error + 1e-9 * mean**order
            if callable(stated) or not math.isclose(stated, found, rel_tol=1e-5, abs_tol=slack):
                raise ValueError(
                    f"{name}.{key} is {stated!s:.80}, but its quantile function has the {key} {found:.7g}. "
                    f"It must be the {key} of the service time: correct it, or give it another name."
                )
    if _is_overridden(law, "survival"):
        times = table.quantile(np.linspace(-6, 6, 25)) * 1.001
        if not np.allclose(law.survival(times), table.survival(times), atol=1e-5):
            raise ValueError(f"{name}.survival is not the inverse of its quantile function. Correct either.")
    if law._is_numerical and _is_overridden(law, "sampler"):
        logits = np.linspace(-6, 6, 25) + 0.01
        with _on_host():
            drawn = law.sampler()(jnp.asarray(sigmoid(-logits)))
        if not np.allclose(drawn, table.quantile(logits), rtol=1e-5, atol=1e-5 * mean):
            raise ValueError(f"{name}.sampler does not draw from its quantile function. Correct either.")


def require_moments(name: str, table: TabulatedDistribution, mean: bool, variance: bool, mend: str) -> None:
    """Refuses an infinite mean, and a moment that the table cannot settle.

    `mean` and `variance` say whether the law gives those itself. `mend` is advice, with a gap for the
    moment's name.
    """
    if math.isinf(table.moment(1)) and not (mean and math.isinf(table.moment_error(1))):
        raise ValueError(f"{name} has an infinite mean, or a tail too heavy to tell it from one. Cut it off.")
    for order, key, given, tolerance in ((1, "mean", mean, 1e-5), (2, "variance", variance, 1e-3)):
        error = table.moment_error(order)
        if not given and (math.isinf(error) or error > tolerance * table.moment(order)):
            raise ValueError(
                f"The {key} of {name} lies too far out in its tail to be computed. {mend.format(key)}"
            )


def gap_parameters(law: Service) -> Service:
    """Returns a pytree like the law, with 1 for each parameter that moves probability across a gap in it."""
    with _on_host():
        return jax.device_get(_moves_a_jump(_copied(law)))


def _is_overridden(law: Service, name: str) -> bool:
    subclasses = (cls for cls in type(law).__mro__ if cls is not Service)
    return name in vars(law) or any(name in vars(cls) for cls in subclasses)


def _quantiles(law: Service, q: Array) -> Array:
    """Returns the law's quantiles for an array of probabilities."""

    def one(q: Array) -> Array:
        given = [*jax.tree.leaves(law), q]
        if law._trace and law._trace.program.input_shapes == [jnp.shape(x) for x in given]:
            return law._trace.program.evaluate(given)
        return law.quantile(q)  # of a family, or of a law whose arrays were replaced by longer ones

    return jax.vmap(lambda q: jnp.asarray(one(q), float))(q.ravel()).reshape(q.shape)


@contextlib.contextmanager
def _on_host() -> Iterator[None]:
    """Computes in float64 and at once, whatever the precision and even under a trace."""
    with jax.enable_x64(True), jax.core.eval_context():
        yield


@contextlib.contextmanager
def _in_jax(subject: str) -> Iterator[None]:
    """Turns an error of tracing into a ValueError that says how `subject` must be written."""
    try:
        yield
    except TypeError as error:  # which JAX's tracing errors are
        raise ValueError(
            f"{subject} written in jax.numpy: jnp.log for np.log or math.log, jnp.where for if, and "
            f"equinox.field(static=True) for a count. Calling it failed with: {str(error).splitlines()[0]}"
        ) from error


def _copied(law: Service) -> Service:
    """Returns the law on float64 copies of its arrays, since a trace would reuse their earlier conversion."""
    return jax.tree.map(lambda leaf: np.array(leaf, float), law)


class _QuantileOf(eqx.Module):
    law: Service

    def __call__(self, q: Array) -> Array:
        return self.law.quantile(q)


def _with_trace(law: Service, trace: _QuantileTrace | None) -> Service:
    law = copy.copy(law)
    object.__setattr__(law, "_trace", trace)
    return law


def _traced_quantile(law: Service) -> Program:
    """Traces the law's `quantile`, and refuses one that does not give one time from its fields alone."""
    name, blank = type(law).__name__, jax.tree.map(lambda x: np.zeros(np.shape(x)), _with_trace(law, None))
    with _on_host(), _in_jax(f"{name}.quantile must be a function of q"):
        frozen = Frozen(_QuantileOf(blank), arity=1)
    if frozen.program.shapes != [()]:
        raise ValueError(f"{name}.quantile must return one time for one q.")
    if frozen.captured:
        raise ValueError(f"{name}.quantile reads a traced value that is not one of its fields. Make it one.")
    return frozen.program


@jax.jit
def _at_logits(law: Service, logits: Array) -> Array:
    return at_logits(functools.partial(_quantiles, law), logits)


def _table(law: Service) -> TabulatedDistribution:
    """Returns the law's tabulated distribution. The last few are kept, since all its figures come from it."""
    return _tables.get(digest(law), lambda: _tabulated(law))


def _tabulated(law: Service) -> TabulatedDistribution:
    def quantile(logits: np.ndarray) -> np.ndarray:
        chunks = np.pad(logits.ravel(), (0, -logits.size % _CHUNK)).reshape(-1, _CHUNK)
        values = np.concatenate([_at_logits(copy, chunk) for chunk in chunks])
        return values[: logits.size].reshape(logits.shape)

    with _on_host():
        copy = _copied(law)
        try:
            return tabulate(quantile, tail_depth())
        except ValueError as error:
            raise ValueError(f"The quantile function of {law!r:.80} {error}") from None


def _host_mean(law: Service) -> Parameter:
    return np.float64(_table(law).moment(1))


@jax.jit
def _traced_mean(law: Service) -> Array:
    return mean_of(_quantiles, law) + _gap_guard(law)


_moves_a_jump = jax.jit(functools.partial(moves_a_jump, _quantiles))


@jax.custom_jvp
def _gap_guard(law: Service) -> Array:
    """Returns zero, whose derivative is NaN in any parameter that moves probability across a gap.

    A draw then leaps the gap in the law's support, which its own derivative does not show.
    """
    return jnp.zeros(())


def _gap_guard_jvp(primals: tuple[Service], tangents: tuple[Service]) -> tuple[Array, Array]:
    change = jnp.zeros(())
    moves = _moves_a_jump(jax.lax.stop_gradient(primals[0]))
    for moved, tangent in zip(jax.tree.leaves(moves), jax.tree.leaves(tangents), strict=True):
        if not isinstance(tangent, SymbolicZero):
            change += jnp.sum(jnp.where(moved > 0, jnp.nan, 0.0) * tangent)
    return jnp.zeros(()), change


_gap_guard.defjvp(_gap_guard_jvp, symbolic_zeros=True)
