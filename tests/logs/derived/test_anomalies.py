"""Rows that are kept, with a warning."""

from logs.reading import read


def test_a_refund_is_pointed_out():
    log = read("arrival,service,price\n1,2,5\n4,3,-5\n")
    assert (log.price.tolist(), log.warnings) == ([5, -5], ("The price is negative on line 3.",))


def test_a_service_of_no_length_is_pointed_out_unless_rounding_explains_it():
    def warnings(*services):
        return read(
            "\n".join(["arrival,service", *(f"{100 * i},{x}" for i, x in enumerate(services))])
        ).warnings

    assert warnings(0, 1, 2, 3) == ()
    assert "takes no time on line 2" in warnings(0, 31, 32, 35)[0]
