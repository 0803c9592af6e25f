"""Option payoffs: functions of the prices at the option's dates."""

from collections.abc import Iterable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jqmc._checks import as_float, is_traced
from jqmc._pytree import pytree, static
from jqmc.chains._functions import as_node
from jqmc.dist._arguments import nan_unless
from jqmc.models._model import NONNEGATIVE, REAL, Domain, Parametric, indicator

_CEILING = Domain("at least 0", lambda x: x >= 0, 1)


class Payoff(Parametric):
    def __call__(self, prices: ArrayLike) -> jax.Array:
        """The amount paid, given prices of shape (dates,) or (assets, dates)."""
        path = as_float("prices", prices)
        return self._run(lambda payoff: payoff._pay(path), None, path.dtype)

    def _pay(self, prices: jax.Array) -> jax.Array:
        raise NotImplementedError


def pay(payoff: Any, prices: jax.Array) -> Any:
    """Apply one of these payoffs, whose parameters are already checked, or the user's own."""
    return payoff._pay(prices) if isinstance(payoff, Payoff) else payoff(prices)


def _one_asset(prices: jax.Array) -> jax.Array:
    if prices.ndim != 1:
        raise ValueError(
            f"This payoff needs the prices of one asset, of shape (dates,); got {prices.shape}. "
            "For several assets use basket, or a function of your own."
        )
    return prices


def _refuse_if(continuous: bool) -> None:
    if continuous:
        raise ValueError(
            "A payoff with continuous=True depends on the path between the dates, so it is no "
            "function of the prices. Give it to option itself, not inside a function of your own."
        )


@pytree
class Struck(Payoff):
    """A call or a put on some summary of the prices."""

    strike: Any
    put: bool = static()

    _DOMAINS: ClassVar = {"strike": REAL.up_to(1)}

    @property
    def sign(self) -> int:
        return -1 if self.put else 1

    def _underlying(self, prices: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _pay(self, prices: jax.Array) -> jax.Array:
        return jnp.maximum(self.sign * (self._underlying(prices) - self.strike), 0)


@pytree
class European(Struck):
    def _underlying(self, prices: jax.Array) -> jax.Array:
        return _one_asset(prices)[-1]


@pytree
class Asian(Struck):
    geometric: bool = static()

    def _underlying(self, prices: jax.Array) -> jax.Array:
        prices = _one_asset(prices)
        return jnp.exp(jnp.log(prices).mean()) if self.geometric else prices.mean()


@pytree
class Basket(Struck):
    weights: Any
    geometric: bool = static()

    _DOMAINS: ClassVar = {**Struck._DOMAINS, "weights": REAL.up_to(1)}

    def _unused(self) -> Iterable[str]:
        return ["weights"] if self.weights is None else []

    def shares(self, assets: tuple[int, ...], dtype: Any) -> jax.Array:
        if len(assets) != 1:
            raise ValueError("basket needs several assets. Give the dynamics a correlation.")
        if self.weights is None:
            return jnp.full(assets, 1 / assets[0], dtype)
        if self.weights.shape != assets:
            raise ValueError(f"weights must have shape {assets}, got {self.weights.shape}.")
        return self.weights

    def _underlying(self, prices: jax.Array) -> jax.Array:
        shares, final = self.shares(prices.shape[:-1], prices.dtype), prices[..., -1]
        return (
            jnp.exp((shares * jnp.log(final)).sum()) if self.geometric else (shares * final).sum()
        )


@pytree
class Lookback(Struck):
    continuous: bool = static()

    def _unused(self) -> Iterable[str]:
        return ["strike"] if self.strike is None else []

    def _underlying(self, prices: jax.Array) -> jax.Array:
        return self.sign * (self.sign * _one_asset(prices)).max()

    def _pay(self, prices: jax.Array) -> jax.Array:
        _refuse_if(self.continuous)
        if self.strike is not None:
            return super()._pay(prices)
        # Subtract after taking the extreme. Its derivative looks for equal values, and a fused
        # multiply-add rounds the last price's difference from itself in more than one way.
        return self.sign * _one_asset(prices)[-1] - (self.sign * prices).min()


@pytree
class Digital(Payoff):
    payoff: Any

    def _check_together(self) -> None:
        super()._check_together()
        _refuse_inner_rebate(self.payoff)

    def _pay(self, prices: jax.Array) -> jax.Array:
        return indicator(as_float("payoff", pay(self.payoff, prices)))


@pytree
class Barrier(Payoff):
    payoff: Any
    lower: Any
    upper: Any
    rebate: Any
    knock_in: bool = static()
    continuous: bool = static()

    _DOMAINS: ClassVar = {"lower": NONNEGATIVE.up_to(1), "upper": _CEILING, "rebate": REAL}

    def _unused(self) -> Iterable[str]:
        return [name for name in self._DOMAINS if getattr(self, name) is None]

    def _check_together(self) -> None:
        super()._check_together()
        _refuse_inner_rebate(self.payoff)
        shapes = {np.shape(self.lower), np.shape(self.upper)}
        if len(shapes - {()}) > 1:
            raise ValueError(f"lower and upper must agree on the number of assets, got {shapes}.")
        known = not any(x is None or is_traced(x) for x in (self.lower, self.upper))
        if known and np.any(self.lower >= self.upper):
            raise ValueError(f"lower must be below upper, got {self.lower} and {self.upper}.")

    def check_assets(self, assets: tuple[int, ...]) -> None:
        for name, level in (("lower", self.lower), ("upper", self.upper)):
            if np.shape(level) not in ((), assets):
                allowed = f", or have shape {assets} for a barrier on each asset" if assets else ""
                raise ValueError(
                    f"{name} must be a scalar{allowed}; got shape {np.shape(level)}. "
                    "Use jax.vmap for several values."
                )

    def ordered(self) -> jax.Array:
        if self.lower is None or self.upper is None:
            return jnp.array(True)
        return jnp.less(self.lower, self.upper).all()

    def margins(self, prices: jax.Array) -> jax.Array:
        """For each date, a number that is positive if every asset is between its barriers."""
        self.check_assets(prices.shape[:-1])
        rows = prices.reshape(-1, prices.shape[-1])
        lower = -jnp.inf if self.lower is None else self.lower.reshape(-1, 1)
        upper = jnp.inf if self.upper is None else self.upper.reshape(-1, 1)
        return jnp.minimum(rows - lower, upper - rows).min(0)

    def _pay(self, prices: jax.Array) -> jax.Array:
        _refuse_if(self.continuous)
        inside = nan_unless(indicator(self.margins(prices).min()), self.ordered())
        active = 1 - inside if self.knock_in else inside
        amount = pay(self.payoff, prices) * active
        return amount if self.rebate is None else amount + self.rebate * (1 - active)


def _refuse_inner_rebate(payoff: Any) -> None:
    if isinstance(payoff, Barrier) and payoff.rebate is not None:
        raise ValueError(
            "A barrier with a rebate must be the outermost part of a payoff: write "
            "barrier(digital(...), rebate=...), and give nested barriers' rebate to the outer one."
        )


def european(strike: ArrayLike, *, put: bool = False) -> Payoff:
    """A call, max(S - strike, 0), or a put, max(strike - S, 0), on the last price S.

    Like every payoff, the result is a function of the prices, to be given to `option`. Here and
    below, a vector of strikes gives a vector of payoffs from the same path.

    Examples:
        >>> import jqmc
        >>> jqmc.models.european([100, 115])([90.0, 110.0]).tolist()
        [10.0, 0.0]
    """
    return European(strike, bool(put))._checked()


def asian(strike: ArrayLike, *, put: bool = False, geometric: bool = False) -> Payoff:
    """A call or a put on the arithmetic or geometric average of the prices over the dates.

    Examples:
        >>> import jqmc
        >>> float(jqmc.models.asian(100)([100.0, 110.0]))
        5.0
    """
    return Asian(strike, bool(put), bool(geometric))._checked()


def basket(
    strike: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    put: bool = False,
    geometric: bool = False,
) -> Payoff:
    """A call or a put on Σ wᵢ Sᵢ, or on Π Sᵢ^wᵢ if geometric, over the assets' last prices.

    The weights have shape (assets,), and are 1 / assets each by default. Weights (1, -1) give a
    spread option.

    Examples:
        >>> import jqmc
        >>> float(jqmc.models.basket(5, weights=[1, -1])([[110.0], [100.0]]))
        5.0
    """
    return Basket(strike, bool(put), weights, bool(geometric))._checked()


def lookback(
    strike: ArrayLike | None = None, *, put: bool = False, continuous: bool = False
) -> Payoff:
    """A call on the highest price over the dates, or a put on the lowest.

    With no strike, the strike floats: the call pays the last price less the lowest, and the put
    the highest less the last.

    With `continuous`, the extreme is over all times from 0 to the maturity. It is drawn exactly,
    from one more uniform for each step, and needs `black_scholes` with one asset.

    Examples:
        >>> import jqmc
        >>> prices = [90.0, 120.0, 110.0]
        >>> float(jqmc.models.lookback(100)(prices)), float(jqmc.models.lookback(put=True)(prices))
        (20.0, 10.0)
    """
    return Lookback(strike, bool(put), bool(continuous))._checked()


def digital(payoff: Any) -> Payoff:
    """Pays 1 where `payoff` is positive, and otherwise 0.

    In an `option` its Greeks are unbiased if `payoff` is made of the ready ones. The jump of your
    own function cannot be found, so differentiating then gives a `jqmc.GradientWarning`.

    Examples:
        >>> import jqmc
        >>> float(jqmc.models.digital(jqmc.models.asian(100))([100.0, 110.0]))
        1.0
    """
    return Digital(as_node("payoff", payoff, "payoff(prices)"))._checked()


def barrier(
    payoff: Any,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    knock_in: bool = False,
    rebate: ArrayLike | None = None,
    continuous: bool = False,
) -> Payoff:
    """Pays `payoff` if every price, at every date, is strictly between `lower` and `upper`.

    In an `option` its Greeks are unbiased, those in the barriers included.

    Args:
        payoff: A ready payoff, or a function of the prices.
        lower: A scalar, or one barrier for each asset, with 0 for none.
        upper: Likewise, with infinity for none. Give `lower`, `upper` or both.
        knock_in: Whether it pays in the other case instead, when a barrier is reached.
        rebate: A scalar that is paid where `payoff` is not: by a knock-out at the time of the
            hit, and by a knock-in when `payoff` would have been paid.
        continuous: Whether to watch at all times from 0 to the maturity, with no time-step bias.
            A path then counts by its chance to stay inside between the dates. This needs
            `black_scholes` with one asset.

    Examples:
        >>> import jqmc
        >>> down_and_out = jqmc.models.barrier(jqmc.models.european(100), lower=90)
        >>> float(down_and_out([95.0, 110.0])), float(down_and_out([85.0, 110.0]))
        (10.0, 0.0)
    """
    if lower is None and upper is None:
        raise ValueError("barrier needs lower, upper or both.")
    inner = as_node("payoff", payoff, "payoff(prices)")
    return Barrier(inner, lower, upper, rebate, bool(knock_in), bool(continuous))._checked()
