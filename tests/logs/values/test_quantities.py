"""Numbers and durations whose reading rests on the rest of the file."""

from logs.reading import read, skipped


def test_another_column_proves_the_decimal_mark():
    assert read("arrival;service;price\n1,5;2;1,250\n2,5;2;1,750\n").price.tolist() == [1.25, 1.75]
    assert read("arrival;service;price\n1.5;2;1,250\n2.5;2;1,750\n").price.tolist() == [1250, 1750]


def test_one_cell_with_a_unit_gives_none_to_the_plain_numbers():
    log = read("arrival,service\n1,2\n4,3\n9,5 min\n")
    assert (log.service.tolist(), log.unit, skipped(log)) == ([2, 3], None, {"unreadable service": [4]})


def test_three_decimals_in_a_file_with_commas_between_its_cells():
    assert read("arrival,service\n1,1.250\n4,2.125\n").service.tolist() == [1.25, 2.125]
