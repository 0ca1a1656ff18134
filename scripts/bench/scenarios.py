"""What is measured, who takes part, and the targets."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import durable
import isolation
import measurements
import nats_client
import relayed
from contestants import CONTESTANTS, URGENT_ACCOUNT, Conditions, Pair, nats_port
from lab import Lab
from measurements import KIB, MIB, Load, Sample


@dataclass(frozen=True)
class Figure:
    """One number of a sample, and what amesh should make of it."""

    key: str
    label: str
    lower_is_better: bool = False
    compared: bool = False
    """Whether it is also given as a ratio to the baseline, where over 1 is better."""
    reach: float | None = None
    """The least ratio."""
    aim: float | None = None
    """The ratio that is hoped for."""
    bound: float | None = None
    """The worst value."""


@dataclass(frozen=True)
class Entrant:
    """One row of a table."""

    name: str
    contestant: str
    measure: Callable[[Lab], Sample]


@dataclass(frozen=True)
class Comparison:
    """A target for the first figure, between any two entrants."""

    entrant: str
    baseline: str
    reach: float


@dataclass(frozen=True)
class Case:
    """One table. Its entrants take turns."""

    title: str
    entrants: list[Entrant]
    figures: list[Figure]
    baseline: str = "nats"
    once: bool = False
    """For what is slow to measure and varies little."""
    comparisons: tuple[Comparison, ...] = ()


HEADLINE = ("amesh", "client", "stock", "nats", "zenoh", "floor")

ROUND_TRIPS = Load("round-trips", 128, in_flight=1)
REQUESTS = Load("requests", 128, in_flight=256)
SMALL = Load("multicast", 128, in_flight=4096)
LARGE = Load("multicast", 64 * KIB, in_flight=32)

LARGE_MESSAGES = Conditions(nats={"max_payload": 32 * MIB})

RATE = Figure("rate", "messages/s", compared=True)
MEGABYTES = Figure("megabytes", "MB/s", compared=True)
P50 = Figure("p50", "p50 us", lower_is_better=True)
P99 = Figure("p99", "p99 us", lower_is_better=True)
RSS = Figure("rss", "RSS MiB", lower_is_better=True)
PEAK = Figure("peak", "peak RSS MiB", lower_is_better=True)
PAUSE = Figure("pause", "longest pause ms", lower_is_better=True)
SLOWEST = Figure("slowest", "slowest request ms", lower_is_better=True)
LOST = Figure("lost", "lost", lower_is_better=True, bound=0)
CPU = [
    Figure("cpu_servers", "CPU us/message: servers", lower_is_better=True),
    Figure("cpu_client", "client", lower_is_better=True),
]
WAKE_UPS = Figure("wake_ups", "servers' wake-ups/message", lower_is_better=True)

LOADS = {
    "round-trips": (
        "round trips, 128 B, 1 in flight",
        ROUND_TRIPS,
        replace(P50, compared=True, reach=1.2, aim=1.5),
    ),
    "requests": ("requests, 128 B, 256 in flight", REQUESTS, replace(RATE, reach=4)),
    "small": ("multicast, 128 B, 4,096 in flight", SMALL, replace(RATE, reach=2, aim=3.5)),
    "large": ("multicast, 64 KiB, 32 in flight", LARGE, replace(MEGABYTES, reach=1.3, aim=1.8)),
}


def _entrant(
    contestant: str, measure: Callable[[Pair], Sample], conditions: Conditions | None = None
) -> Entrant:
    start = CONTESTANTS[contestant]
    return Entrant(
        contestant, contestant, lambda lab: measure(start(lab, conditions or Conditions()))
    )


def _beside_nats(
    measure: Callable[[Pair], Sample], conditions: Conditions | None = None
) -> list[Entrant]:
    return [_entrant(name, measure, conditions) for name in ("amesh", "nats")]


def headline(name: str) -> Iterator[Case]:
    title, load, figure = LOADS[name]
    names = [name for name in HEADLINE if name != "zenoh" or load.pattern == "multicast"]
    entrants = [_entrant(name, partial(measurements.throughput, load)) for name in names]
    comparisons = [Comparison("client", "amesh", 0.8)]
    if load == SMALL:
        comparisons += [Comparison("amesh", "zenoh", 1.3), Comparison("stock", "nats", 2)]
    yield Case(title, entrants, [figure, P99, *CPU], comparisons=tuple(comparisons))


def against_other(name: str) -> Iterator[Case]:
    title, load, figure = LOADS[name]
    names = ("amesh", "other", "stock", "other-stock") if load == SMALL else ("amesh", "other")
    entrants = [_entrant(it, partial(measurements.throughput, load)) for it in names]
    figures = [replace(figure, reach=0.9, aim=None), P99, *CPU]
    stock = Comparison("stock", "other-stock", 0.9)
    yield Case(title, entrants, figures, "other", comparisons=(stock,))


def fan_out() -> Iterator[Case]:
    for count in (1, 10, 100):
        load = Load("multicast", KIB, in_flight=256, subscribers=count)
        yield Case(
            f"fan-out to {count}, 1 KiB, 256 in flight",
            _beside_nats(partial(measurements.throughput, load)),
            [replace(RATE, label="deliveries/s"), P99, *CPU],
        )


def memory() -> Iterator[Case]:
    figures = [
        replace(RSS, compared=True, reach=1),
        Figure("data", "of which data", lower_is_better=True, bound=3),
    ]
    yield Case("a linked, idle server", _beside_nats(measurements.idle_memory), figures)


def clients() -> Iterator[Case]:
    figure = Figure("per_client", "KiB/client", lower_is_better=True, compared=True, bound=32)
    for count in (1_000, 10_000):
        entrants = _beside_nats(partial(measurements.idle_clients, count))
        yield Case(f"{count:,} idle clients", entrants, [figure, RSS], once=True)


def topics() -> Iterator[Case]:
    conditions = Conditions(amesh={"limits.max_client_topics": 100_000})
    entrants = [
        Entrant(
            f"{count:,}",
            "amesh",
            partial(measurements.many_topics, replace(SMALL, topics=count), conditions),
        )
        for count in (1, 10_000, 100_000)
    ]
    delta = Figure("delta", "link bytes/new topic", lower_is_better=True)
    yield Case("multicast, 128 B, over this many topics", entrants, [RATE, delta, *CPU], "1")


def rules() -> Iterator[Case]:
    """The last rule decides, and the last entry of its lists is the one that matches."""
    others = [(f"team{n}.>", f"*.team{n}.*", f"bench.team{n}")[n % 3] for n in range(999)]
    who = '["client:billing", "node:bank/*", "client:node0", "client:node1", "node:*"]'
    tables = "".join(
        f'[[access]]\ntopics = ["{pattern}"]\npublish = {who}\nsubscribe = {who}\n'
        for pattern in [*others, "bench.>"]
    )
    for title, load in (("multicast", SMALL), ("requests", REQUESTS)):
        measure = partial(measurements.throughput, replace(load, topics=100))
        entrants = [
            replace(_entrant("amesh", measure, Conditions(tables=text)), name=name)
            for name, text in (("none", ""), ("1,000", tables))
        ]
        figures = [replace(RATE, reach=0.95), *CPU]
        yield Case(f"{title}, 128 B, on 100 topics, by access rules", entrants, figures, "none")


def _on_nats_port(name: str, measure: Callable[[Pair], Sample]) -> Entrant:
    return Entrant(name, "amesh", lambda lab: measure(nats_port(lab, Conditions())))


def nats_clients() -> Iterator[Case]:
    for name in ("small", "requests"):
        title, load, _ = LOADS[name]
        for client, measure in (
            ("nats.go", partial(nats_client.throughput, load, 1)),
            ("the load generator", partial(measurements.throughput, load)),
        ):
            entrants = [_on_nats_port("amesh", measure), _entrant("nats", measure)]
            yield Case(f"{title}, through {client}", entrants, [replace(RATE, reach=2), *CPU])


def patterns() -> Iterator[Case]:
    entrants = [
        _on_nats_port(f"{count:,}", partial(nats_client.throughput, SMALL, count))
        for count in (1, 100_000)
    ]
    figures = [replace(RATE, reach=0.5), *CPU]
    yield Case("multicast, 128 B, through nats.go, by patterns subscribed", entrants, figures, "1")


def subscribe() -> Iterator[Case]:
    yield Case(
        "from subscribing to the first message from the other server",
        _beside_nats(measurements.new_subscription),
        [replace(P50, compared=True), P99],
    )


def mesh() -> Iterator[Case]:
    entrants = [Entrant(str(n), "amesh", partial(measurements.full_mesh, n)) for n in (5, 50)]
    figures = [
        Figure("converge", "s to link all", lower_is_better=True),
        Figure("idle_cpu", "idle CPU %/node", lower_is_better=True),
        Figure("per_link", "KiB/link", lower_is_better=True),
        RSS,
    ]
    yield Case("a full mesh of this many nodes", entrants, figures, once=True)


URGENT_BESIDE_BULK = Conditions(
    link=("--bytes-per-second", 10_000_000),
    amesh={"topics.high": ["high."], "topics.bulk": ["bulk."]},
    nats=URGENT_ACCOUNT,
)


def priority() -> Iterator[Case]:
    measure = partial(measurements.priority, LARGE, replace(REQUESTS, rate=250), 10)
    yield Case(
        "250 small requests a second on a 10 MB/s link with 2 MiB of bulk in flight",
        _beside_nats(measure, URGENT_BESIDE_BULK),
        [replace(P99, compared=True, reach=1), P50, Figure("megabytes", "bulk MB/s")],
    )


def relay() -> Iterator[Case]:
    def lines(measure: Callable[[Pair], Sample], conditions: Conditions) -> list[Entrant]:
        return [
            Entrant("relayed", "amesh", lambda lab: measure(relayed.amesh(lab, conditions))),
            Entrant("nats", "nats", lambda lab: measure(relayed.nats(lab, conditions))),
        ]

    for name in ("small", "large"):
        title, load, figure = LOADS[name]
        measure = partial(measurements.throughput, load)
        ours, theirs = lines(measure, Conditions())
        yield Case(
            f"{title}, through a relay, beside a direct link",
            [ours, replace(_entrant("amesh", measure), name="direct")],
            [replace(figure, reach=0.5, aim=None), *CPU],
            "direct",
        )
        yield Case(
            f"{title}, through a relay, beside three NATS servers in a line",
            [ours, theirs],
            [replace(figure, reach=1, aim=None), *CPU],
        )
    yield Case(
        "250 small requests a second beside bulk, through a relay whose second link has 10 MB/s",
        lines(
            partial(measurements.priority, LARGE, replace(REQUESTS, rate=250), 10),
            URGENT_BESIDE_BULK,
        ),
        [replace(P99, compared=True), P50, Figure("megabytes", "bulk MB/s")],
    )


def delay() -> Iterator[Case]:
    measure = partial(measurements.long_link, replace(LARGE, in_flight=512), 50)
    yield Case(
        "multicast, 64 KiB, 512 in flight, 50 ms round trip",
        _beside_nats(measure, Conditions(link=("--delay-ms", 25))),
        [replace(MEGABYTES, bound=100), *CPU],
    )


def workers() -> Iterator[Case]:
    for title, load, figure in LOADS.values():
        measure = partial(measurements.throughput, load)
        entrants = [
            replace(_entrant("amesh", measure, Conditions(amesh={"node.workers": n})), name=str(n))
            for n in (1, 2)
        ]
        figures = [replace(figure, reach=None, aim=None), P99, *CPU]
        yield Case(f"{title}, by workers", entrants, figures, "1")


def _with_and_without_polling(measure: Callable[[Pair], Sample]) -> list[Entrant]:
    sleeping = _entrant("amesh", measure, Conditions(amesh={"node.busy_poll": False}))
    return [*_beside_nats(measure), replace(sleeping, name="no busy_poll")]


def polling() -> Iterator[Case]:
    _, _, p50 = LOADS["round-trips"]
    for title, measure in (
        ("on a quiet machine", partial(measurements.throughput, ROUND_TRIPS)),
        (
            "with a fifth of the time stolen",
            partial(measurements.beside_other_work, "stolen", ROUND_TRIPS),
        ),
        (
            "with other work on every core",
            partial(measurements.beside_other_work, "shared", ROUND_TRIPS),
        ),
    ):
        figures = [replace(p50, aim=None), P99, RATE, *CPU, WAKE_UPS]
        yield Case(f"round trips {title}", _with_and_without_polling(measure), figures)
    for rate in (100, 1000):
        measure = partial(measurements.throughput, replace(REQUESTS, rate=rate))
        figures = [replace(P50, compared=True), *CPU, WAKE_UPS]
        yield Case(f"{rate:,} requests a second", _with_and_without_polling(measure), figures)


def system_calls() -> Iterator[Case]:
    measure = partial(measurements.throughput, ROUND_TRIPS, counts_calls=True)
    entrants = [*_with_and_without_polling(measure), _entrant("floor", measure)]
    calls = Figure("calls", "servers' system calls/message", lower_is_better=True)
    yield Case("round trips, under perf", entrants, [calls, WAKE_UPS, P50])


def overload() -> Iterator[Case]:
    figures = [
        replace(PAUSE, compared=True, reach=1),
        replace(PEAK, bound=200),
        Figure("cut", "cut off and counted", bound=1),
        Figure("megabytes", "MB/s"),
    ]
    entrants = _beside_nats(partial(measurements.deaf_subscriber, LARGE, 512 * MIB))
    yield Case("512 MiB past a subscriber that stops reading", entrants, figures)


def greedy() -> Iterator[Case]:
    yield Case(
        "requests in both directions, while a publisher fills a link of 10 Mbit/s",
        _beside_nats(isolation.full_link, Conditions(link=("--bytes-per-second", 1_250_000))),
        [replace(SLOWEST, bound=500), LOST],
    )
    yield Case(
        "requests, while 32 publishers feed a subscriber that reads 1.5 MB/s",
        _beside_nats(partial(isolation.slow_subscriber, 32, 1_500_000)),
        [replace(SLOWEST, bound=50), LOST, Figure("cut", "subscriber cut off", True, bound=0)],
    )


def slow_members() -> Iterator[Case]:
    yield Case(
        "multicasts to a healthy server, beside one that reads 4 KiB/s",
        _beside_nats(partial(isolation.slow_server, 4 * KIB)),
        [Figure("share", "of the rate before", bound=0.9), PAUSE, LOST],
    )
    yield Case(
        "10 MB/s to a healthy server, beside one that is frozen",
        _beside_nats(isolation.frozen_server),
        [replace(PAUSE, bound=100), LOST, PEAK],
        once=True,
    )
    yield Case(
        "2 MiB to 100 subscribers that each read 125 KB/s",
        _beside_nats(partial(isolation.slow_readers, 100, 125_000, 2 * MIB), LARGE_MESSAGES),
        [Figure("cut", "cut off", lower_is_better=True, bound=0), PEAK],
        once=True,
    )


def budget() -> Iterator[Case]:
    # The default budget of 256 MiB, the idle node, and 100 KiB for each connection.
    within_budget = replace(PEAK, bound=285)
    yield Case(
        "70 MB of multicasts with 49 peers lost",
        [Entrant("amesh", "amesh", partial(isolation.lost_peers, 49, 70_000_000))],
        [replace(PEAK, bound=200)],
        once=True,
    )
    yield Case(
        "150 clients send 4 MiB each over a link of 1 MB/s, and leave",
        _beside_nats(
            partial(isolation.short_lived_publishers, 150, 4 * MIB),
            replace(LARGE_MESSAGES, link=("--bytes-per-second", 1_000_000)),
        ),
        [within_budget],
        once=True,
    )
    yield Case(
        "30 clients each send most of a 32 MiB message",
        _beside_nats(partial(isolation.unfinished_messages, 30, 32 * MIB), LARGE_MESSAGES),
        [within_budget, SLOWEST, LOST],
        once=True,
    )
    yield Case(
        "500,000 topics come and go",
        _beside_nats(partial(isolation.topic_churn, 50, 10_000)),
        [replace(SLOWEST, bound=100), Figure("rss", "RSS MiB afterwards", True, bound=100), PEAK],
        once=True,
    )


def durable_topics() -> Iterator[Case]:
    each = Figure("each", "us/message", lower_is_better=True)
    always: dict[str, object] = {"sync_interval": "always"}
    for in_flight, name, settings, figure in (
        (256, "JetStream, syncing always", always, replace(RATE, reach=10)),
        (256, "JetStream, by default", {}, replace(RATE, reach=1)),
        (1, "JetStream, syncing always", always, replace(each, compared=True)),
    ):
        entrants = [
            Entrant("amesh", "amesh", partial(durable.ours, in_flight)),
            Entrant("nats", "nats", partial(durable.jetstream, in_flight, settings)),
        ]
        title = f"1 KiB, {in_flight} in flight, stored on A and read through B, beside {name}"
        yield Case(title, entrants, [figure, *CPU])


def large_store() -> Iterator[Case]:
    yield Case(
        "ten million stored messages of 128 B: a start after kill -9, and reading them all",
        [Entrant("amesh", "amesh", partial(durable.large_store, 10_000_000))],
        [Figure("start", "start ms", True, bound=5000), replace(PEAK, bound=285), RATE],
        once=True,
    )


SCENARIOS: dict[str, Callable[[], Iterator[Case]]] = {
    **{name: partial(headline, name) for name in LOADS},
    "fan-out": fan_out,
    "memory": memory,
    "clients": clients,
    "topics": topics,
    "rules": rules,
    "nats-clients": nats_clients,
    "patterns": patterns,
    "durable": durable_topics,
    "large-store": large_store,
    "subscribe": subscribe,
    "mesh": mesh,
    "priority": priority,
    "relay": relay,
    "delay": delay,
    "workers": workers,
    "polling": polling,
    "system-calls": system_calls,
    "overload": overload,
    "greedy": greedy,
    "slow-members": slow_members,
    "budget": budget,
}
