"""The record that the reader returns."""

from logs.reading import read

from jaxqueue._logs.log import with_flat_price


def test_a_flat_price_is_also_that_of_those_who_gave_up():
    log = with_flat_price(read("arrival,service,outcome\n1,2,served\n2,,balked\n4,3,served\n"), 5)
    assert (log.price.tolist(), log.abandoned.price.tolist()) == ([5, 5], [5])
