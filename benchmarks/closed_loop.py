"""The virtual subject plays both apps, through DICOM files, a real server and ZeroMQ.

Usage: python -m benchmarks.closed_loop [--seeds N] [--first-seed N] [--jobs N] [CASE ...]
"""

import argparse
import json
import random
import statistics
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from bci_apps.pendulum import Dynamics
from calibration.labels import conditions_at
from calibration.paradigm import length_s
from rtfmri.core.timeline import Event
from rtfmri.core.timing import Stop
from simulator.demo import Unseen, play_session
from simulator.games import Balancing, Game, Typing

_FIRST_PORT = 25000
_BALANCE_S = 420
_TEXT = "HELLO WORLD"


def random_attempts_s(count: int, choices: Sequence[int] = (-1, 0, 1)) -> list[float]:
    """Return how long the pendulum stands when each second's push is drawn from `choices`."""
    dice, dynamics, attempts = random.Random(0), Dynamics(0), []
    while len(attempts) < count:
        push = dice.choice(choices)
        attempts += [lasted for _ in range(5) if (lasted := dynamics.step(push, 0.2))]
    return attempts


def shuffled(seed: int, events: Sequence[Event]) -> list[Event]:
    """Deal the paradigm's classes out again at random, two seconds at a time."""
    onsets_s = np.arange(0, length_s(events) - 2, 2.0)
    names = conditions_at(events, onsets_s + 1, 1.0)
    random.Random(seed).shuffle(names)
    return [Event(onset_s, 2.0, name) for onset_s, name in zip(onsets_s, names, strict=True)]


def play(game: Game, seed: int, shuffle: bool = False) -> list[dict]:
    """Return the events that the app had the server record."""
    mislabel = {"mislabel": partial(shuffled, seed)} if shuffle else {}
    with tempfile.TemporaryDirectory() as out:
        play_session(game, Path(out), seed, Unseen(Stop()), str, first_port=_FIRST_PORT, **mislabel)
        (log,) = Path(out).glob("run-002/*_messages.jsonl")
        messages = map(json.loads, log.read_text().splitlines())
        print(f"  seed {seed}: {game.outcome()}", flush=True)
        return [message for message in messages if message["type"] == "app_event"]


def _balance(pool: ThreadPoolExecutor, seeds: range, shuffle: bool) -> str:
    games = [Balancing(seed, _BALANCE_S) for seed in seeds]
    logs = pool.map(partial(play, shuffle=shuffle), games, seeds)
    falls_s = [
        event["data"]["lasted_s"] for log in logs for event in log if event["name"] == "fell"
    ]
    text = f"{sum(game.won for game in games)} of {len(games)} stood for {_BALANCE_S} s"
    if falls_s:
        # Attempts that the end of a run cut off count for their time, and as no fall.
        total_s = sum(falls_s) + sum(game.app.scene.standing_s for game in games)
        text += (
            f"; {len(falls_s)} attempts fell, after {statistics.mean(falls_s):.0f} s on average "
            f"and {max(falls_s):.0f} s at most; one fall in {total_s / len(falls_s):.0f} s of play"
        )
    return text


def _type(pool: ThreadPoolExecutor, seeds: range, aids: bool) -> str:
    games = [Typing(seed, _TEXT, aids=aids) for seed in seeds]
    keys = [e["data"] for log in pool.map(play, games, seeds) for e in log if e["name"] == "typed"]
    deletes = sum(key["kind"] == "delete" for key in keys)
    rates = [game.characters_per_minute for game in games]
    return (
        f"{sum(game.won for game in games)} of {len(games)} typed {_TEXT} with no error left; "
        f"{statistics.median(rates):.2f} characters a minute (median; {min(rates):.2f} to "
        f"{max(rates):.2f}); {len(keys)} keys, of which {deletes} were delete"
    )


def _at_random(pool: ThreadPoolExecutor, seeds: range) -> str:
    attempts_s = random_attempts_s(60_000)
    return (
        f"attempts last {statistics.mean(attempts_s):.0f} s on average, and "
        f"{statistics.mean(s > 250 for s in attempts_s):.3%} over 250 s; "
        f"with no push, {random_attempts_s(1, [0])[0]:.0f} s"
    )


_CASES = {
    "random": _at_random,
    "pendulum": partial(_balance, shuffle=False),
    "shuffled": partial(_balance, shuffle=True),
    "keyboard": partial(_type, aids=True),
    "unaided": partial(_type, aids=False),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(_CASES))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    with ThreadPoolExecutor(arguments.jobs) as pool:
        for name in arguments.cases or _CASES:
            print(f"{name}: {_CASES[name](pool, seeds)}", flush=True)


if __name__ == "__main__":
    main()
