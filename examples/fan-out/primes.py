"""A stateless handler that counts primes in parallel ranges."""

import math

import limpet


def is_prime(number: int) -> bool:
    """Tests a number of at least 2 by trial division."""
    return all(number % factor != 0 for factor in range(2, math.isqrt(number) + 1))


@limpet.task
def split(ctx: limpet.Context, below: int, parts: int) -> list[dict[str, int]]:
    return [{"start": below * part // parts, "stop": below * (part + 1) // parts} for part in range(parts)]


@limpet.task
def count(ctx: limpet.Context, start: int, stop: int) -> int:
    return sum(is_prime(number) for number in range(max(start, 2), stop))


@limpet.task
def add(ctx: limpet.Context, numbers: list[int]) -> int:
    return sum(numbers)


if __name__ == "__main__":
    limpet.serve()
