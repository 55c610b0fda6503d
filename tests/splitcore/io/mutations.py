"""Seeded file mutations: words and lines dropped, swapped or replaced, and bytes changed."""

import re

INVALID_TOKENS = [
    *"\"'[]{}()<>,;:#&*!|-=\t\n\\ ",
    *["", "-1", "0", "1e999", "1e-999", "nan", "null", "true", "9" * 5000, "²", "٣", "\\ud800"],
    *["[]", "{}", "[[]]", "\0", "\x85", "&#0;", "*a", "&a ", "<<", "!!binary ", "1,5", "Bern"],
]


def mutate_text(text, rng):
    parts = re.findall(r"\w+|\W", text) if rng.random() < 0.7 else text.splitlines(keepends=True)
    for _ in range(rng.randint(1, 3)):
        index, other = rng.randrange(len(parts)), rng.choice(parts)
        parts[index] = rng.choice(
            [
                "",
                rng.choice(INVALID_TOKENS),
                rng.choice(INVALID_TOKENS),
                other,
                parts[index] + other,
            ]
        )
    data = bytearray("".join(parts).encode())
    if data and rng.random() < 0.1:
        data[rng.randrange(len(data))] = rng.randrange(256)
    return bytes(data[: rng.randrange(len(data) + 1)] if rng.random() < 0.1 else data)
