"""Choose the price and the service rate together: `python -m experiments.price_and_capacity`.

The decision is a dict, and reverse mode differentiates the simulation in all of it at once. The queue is
M/M/1 with demand 10·sigmoid(4.1 - p), a holding cost of 1 and a cost of 0.1·rate² for the service rate.
"""

import jax
import optax
from jax import Array

import jaxqueue as jq

STEPS, REPLICATIONS = 300, 32


def queue_for(rate: Array | float) -> jq.Queue:
    return jq.Queue(10, jq.Exponential(rate), "sigmoid(4.1 - p)", holding_cost=1, server_cost=0.1 * rate**2)


def loss(decision: dict[str, Array], key: Array) -> Array:
    def profit(key: Array) -> Array:
        return jq.profit(queue_for(decision["rate"]), decision["price"], key, customers=2000, warmup=500)

    return -jax.vmap(profit)(jax.random.split(key, REPLICATIONS)).mean()


def optimise(key: Array) -> dict[str, float]:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, STEPS), b2=0.98)

    def step(carry: tuple, key: Array) -> tuple:
        decision, state = carry
        change, state = optimizer.update(jax.grad(loss)(decision, key), state)
        return (jax.tree.map(lambda x: x.clip(1, 20), optax.apply_updates(decision, change)), state), None

    start = {"price": 6.0, "rate": 10.0}
    (decision, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), jax.random.split(key, STEPS))
    return {name: float(value) for name, value in decision.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    best = optimise(jax.random.key(0))
    exact = jq.solve(queue_for(best["rate"]), best["price"])
    print(
        f"price {best['price']:.4f}, service rate {best['rate']:.4f}, exact profit there {exact.profit:.5f}"
    )
