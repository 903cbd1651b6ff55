"""Tells a slow rank from a dead or hung one by its heartbeats, and says who waits for whom."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from egrsd_ds.launch.heartbeat import Beat

SECONDS_BEFORE_NOTICE = 10
BUSY_TIMEOUTS = 10  # how many timeouts a rank may compute with no progress, while others wait
_NOTICE_GROWTH = 4  # a wait at the same place is told again only once it is this much longer
_MOST_NAMED = 8


@dataclass
class _Rank:
    """A rank's last beat, and when each of its counts last changed."""

    beat: Beat
    heard: float
    progressed: float
    active: float


class Liveness:
    """One rank's view of all. It has no clock or thread of its own; `observe` moves its time on."""

    def __init__(self, rank: int, size: int, address: str, timeout: float, lag: float) -> None:
        self.timeout = timeout
        self._rank, self._size, self._address = rank, size, address
        self._lag = lag  # the age that a healthy rank's last beat may have
        self._ranks: dict[int, _Rank] = {}
        self._ahead: set[int] = set()
        self._now = self._contact = self._waiting_since = 0.0
        self._closed = False
        self._told: dict[tuple[str, str], float] = {}

    def observe(
        self, seconds: float, own: Beat, others: Mapping[int, Beat] | None, *, closed: bool = False
    ) -> None:
        """`others` is None if the store gave no answer, and `closed` if it never will again."""
        now = self._now = self._now + seconds
        self._closed = closed
        moved = self._rank in self._ranks and self._ranks[self._rank].beat.place != own.place
        if others is not None:
            self._contact = now
        for rank, beat in {**(others or {}), self._rank: own}.items():
            known = self._ranks.setdefault(rank, _Rank(beat, now, now, now))
            known.heard = now if beat.number != known.beat.number else known.heard
            known.progressed = now if beat.progress != known.beat.progress else known.progressed
            known.active = now if beat.activity != known.beat.activity else known.active
            known.beat = beat
        self._ahead = _ahead({rank: known.beat for rank, known in self._ranks.items()})
        if moved or not self._waits(self._rank) or self._ranks[self._rank].progressed == now:
            self._waiting_since = now

    def verdict(self) -> str:
        """Why the job must end, or nothing."""
        beats = [known.beat for known in self._ranks.values()]
        if found := next((beat.verdict for beat in beats if beat.verdict), ""):
            return found
        if not self._ranks[self._rank].beat.place:  # the caller's own code may take any time
            return ""
        limit, me = max(self.timeout, 2 * self._lag), f"Rank {self._rank}"
        if absent := self._absent():
            return f"{me} gave up after {limit:g} s on {absent}." if self._now > limit else ""
        silent, seconds = self._silent()
        if seconds > limit:
            return f"{me} lost contact with {self._unheard(silent, seconds)}."
        if not self._waits(self._rank) and any(map(self._waits, self._ranks)):
            return ""  # those who wait decide
        if self._now - max(known.active for known in self._ranks.values()) > limit:
            if silent or self._closed:
                return self.lost()
            whom = self._awaited("idle")
            return f"{me} gave up on {whom}. No rank had worked for {limit:g} s (--rank-timeout)."
        progressed = max(self._waiting_since, *(r.progressed for r in self._ranks.values()))
        if self._now - progressed > BUSY_TIMEOUTS * limit:
            return (
                f"{me} gave up on {self._awaited('busy')}. No rank had made progress for "
                f"{BUSY_TIMEOUTS * limit:g} s ({BUSY_TIMEOUTS} times --rank-timeout)."
            )
        return ""

    def lost(self) -> str:
        """Which rank has gone, once a collective has failed. Nothing if all still answer."""
        me, (silent, seconds) = f"Rank {self._rank}", self._silent()
        if silent:
            return f"{me} lost contact with {self._unheard(silent, seconds)}."
        exited = [rank for rank, known in self._ranks.items() if known.beat.exited]
        if not exited and not self._closed:
            return ""
        first = min(exited, key=lambda rank: self._ranks[rank].heard, default=0)
        return f"{me} lost contact with {self._named([first])}, which has exited."

    def notice(self) -> str:
        """Whom this rank waits for, if that is news and it is this rank's turn to say it."""
        place = self._ranks[self._rank].beat.place
        soonest = max(SECONDS_BEFORE_NOTICE, 1.5 * self._lag)
        silent, seconds = self._silent()
        heard = [rank for rank in sorted(self._ranks) if rank not in silent]
        first = next(filter(self._waits, heard), heard[0]) == self._rank
        if absent := self._absent():
            kind, seconds, whom = "absent", self._now, absent
        elif seconds >= soonest:
            kind, whom = "silent", self._unheard(silent, seconds)
        elif first and not silent:
            active = max(known.active for known in self._ranks.values())
            kind = "idle" if self._now - active > soonest / 2 else "at work"
            seconds, whom = self._now - self._waiting_since, self._awaited(kind)
        else:
            return ""
        # The first rank's output may be on another node, so the others follow.
        due = self._told.get((kind, place), soonest * (1 if first else 2))
        if not place or seconds < due:
            return ""
        self._told[kind, place] = _NOTICE_GROWTH * seconds
        return f"Rank {self._rank} has waited {seconds:.0f} s for {whom}."

    def _waits(self, rank: int) -> bool:
        return self._ranks[rank].beat.waiting or rank in self._ahead

    def _absent(self) -> str:
        if len(self._ranks) == self._size:
            return ""
        if self._rank and (not self._contact or self._now - self._contact > self._lag):
            return f"rank 0 of {self._size}, which does not answer at {self._address}"
        absent = [rank for rank in range(self._size) if rank not in self._ranks]
        have = "has" if len(absent) == 1 else "have"
        return f"{self._named(absent)} of {self._size}, which {have} not joined at {self._address}"

    def _silent(self) -> tuple[list[int], float]:
        """The ranks that should beat and do not, and the longest of their silences."""
        silent = [
            rank
            for rank, known in sorted(self._ranks.items())
            if self._contact - known.heard > self._lag and known.beat.place
            if not known.beat.exited
        ]
        if silent:
            return silent, self._now - min(self._ranks[rank].heard for rank in silent)
        # The beats pass through rank 0's node, so without it no other rank can be heard.
        if self._rank and not self._closed and self._now - self._contact > self._lag:
            return [0], self._now - self._contact
        return [], 0.0

    def _unheard(self, silent: Sequence[int], seconds: float) -> str:
        return f"{self._named(silent)}, silent for {seconds:.0f} s: dead, frozen or unreachable"

    def _awaited(self, state: str) -> str:
        ranks = [rank for rank in sorted(self._ranks) if not self._waits(rank)]
        if not ranks and self._ahead:
            ranks = sorted(self._ranks.keys() - self._ahead)
        if not ranks:
            return (
                f"an exchange that all ranks have entered, in {self._ranks[self._rank].beat.place}"
                "; check the network, NCCL_SOCKET_IFNAME and GLOO_SOCKET_IFNAME"
            )
        beat = self._ranks[ranks[0]].beat
        if beat.exited:
            return f"{self._named(ranks[:1])}, which has exited"
        return f"{self._named(ranks)}, {state} in {beat.place or 'the calling program'}"

    def _named(self, ranks: Sequence[int]) -> str:
        shown = ranks[:_MOST_NAMED]
        text = f"rank{'s' * (len(ranks) > 1)} {', '.join(map(str, shown))}"
        if more := len(ranks) - len(shown):
            text += f" and {more} more"
        hosts = sorted({self._ranks[rank].beat.host for rank in shown if rank in self._ranks})
        return f"{text} on {', '.join(hosts)}" if hosts else text


def _ahead(beats: Mapping[int, Beat]) -> set[int]:
    """The ranks that have entered a collective that another has not.

    On CUDA this alone shows who waits, since a rank goes on past a collective and blocks later.
    """
    least: dict[str, int] = {}
    for beat in beats.values():
        for group, count in beat.collectives.items():
            least[group] = min(count, least.get(group, count))
    return {
        rank
        for rank, beat in beats.items()
        if any(count > least[group] for group, count in beat.collectives.items())
    }
