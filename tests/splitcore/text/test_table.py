from splitcore.text.table import format_table


def test_numbers_align_right_and_wide_characters_use_two_columns():
    table = format_table(("name", "rate"), [("東京都", "5 Gb/s"), ("a", "12.5 Mb/s"), ("b",)])
    assert table.splitlines() == [
        "name         rate",
        "東京都     5 Gb/s",
        "a       12.5 Mb/s",
        "b",
    ]


def test_control_characters_are_escaped():
    assert format_table(["name"], [["a\n\x1b\u202e"]]) == "name\na\\n\\x1b\\u202e"
