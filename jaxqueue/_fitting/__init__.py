"""From a log to a model of its queue, and from that to a price and to the effect of another server.

Start at `fit.py`, which takes these steps in turn. Each subpackage imports only from those before it.

1. `observed` finds the servers, the posted prices and the law of the services, and cuts the log into gaps.
2. `demand` estimates the arrival rate Λ, its drift and the chance of joining H, by maximum likelihood.
3. `periods` finds the periods of a day or a week in which Λ differs, and fits the demand again for them.
4. `pricing` finds the fitted queue's best prices, what they would gain, and their errors.
5. `staffing` counts the customers who were lost, and finds what one server more or fewer would change.
6. `report` assembles the `Fit`: a price or the reason why there is none, the warnings and the figure.

`cycle.py` describes a cycle and its periods for all of them.
"""
