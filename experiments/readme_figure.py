"""Draws the README's figure: python -m experiments.readme_figure"""

import jax

import jaxqueue as jq

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run = jq.learn(jq.load_scenario("paper-3").queue, jax.random.key(0), bounds=(1, 60), start=10)
    run.plot().savefig("docs/figures/learning.png", dpi=100)
