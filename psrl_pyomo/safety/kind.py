"""What a kind of evidence does: say when it applies, prove, verify, be stored, and word its claim."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, TypeVar

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp import Counts, Playable, TableTask, Task
from psrl_pyomo.numerics.arrays import Mask
from psrl_pyomo.safety.certificate import Certificate, Provenance, Verdict
from psrl_pyomo.safety.replay import Stacks

Document = dict[str, Any]
Facts = list[tuple[str, str]]
Proof = TypeVar("Proof", bound=Certificate)


class LoggedData(Protocol):
    """A log gives up its data only under the checks that each use needs, and else raises `FailedCheckError`."""

    @property
    def counts(self) -> Counts:
        """As logged and unchecked, so no bound may come from them."""

    def accepted(self, assume: Collection[str], *, by_intervals: bool = True) -> tuple[Counts, Provenance]: ...

    def accepted_episodes(self, assume: Collection[str]) -> tuple[list[Mask], Provenance]: ...

    def stacks(self, waived: Collection[str]) -> Stacks: ...


@dataclass(frozen=True)
class Request:
    """What `certify` asks of a kind."""

    task: TableTask
    policy: Playable
    log: LoggedData
    assume: Collection[str]
    estimated_risk: Callable[[Counts], float]  # For guesses alone.


@dataclass(frozen=True)
class RanOut:
    """A pair whose logged steps were all used up, and the walkers that failed there for that."""

    state: str
    action: str
    walkers: int


@dataclass(frozen=True)
class Attempt:
    """The certificate's bound may be above p. `growth` guesses how many times the data would do."""

    evidence: str
    least_bound: float | None
    growth: Callable[[], float | None]
    certificate: Certificate | None = None
    provenance: Provenance = Provenance()
    ran_out: list[RanOut] | None = None


class Evidence(ABC, Generic[Proof]):
    name: ClassVar[str]
    keys: ClassVar[tuple[str, ...]]  # Those that it adds to a certificate's file.
    optional_keys: ClassVar[tuple[str, ...]] = ()
    unseen: ClassVar[tuple[str, ...]] = ()  # Assumptions that are shown, but that an older file need not state.
    proves_limits: ClassVar[bool] = False
    may_omit_limits: ClassVar[bool] = False  # If so, a stored one may prove the risk alone, with all of δ.
    brings_policy: ClassVar[bool] = False  # If so, it may be about a function that the problem does not name.
    on_request: ClassVar[bool] = False  # If so, "best" leaves it out, as asking for it is the user's word on something.

    subject: ClassVar[str] = "Under this policy"  # This and the next two are for the safety case.
    method: ClassVar[str]
    policy_note: ClassVar[str] = (
        "At each step it draws an action afresh, with these probabilities. The most visited states come first."
    )

    def misfit(self, task: Task, policy: Playable) -> str | None:
        """Why no certificate of this kind can be about that task and policy."""
        return None if isinstance(task, TableTask) else f"evidence by {self.name} needs a list of states"

    def obstacle(self, logged: bool) -> str | None:
        """Why `certify` cannot use it on a given policy, or on the `logged` behaviour."""
        return None

    def prove(self, request: Request) -> Attempt:
        """Nothing that it returns counts until `verify` has passed it."""
        raise NotImplementedError

    @abstractmethod
    def verify(self, certificate: Proof) -> Verdict: ...

    @abstractmethod
    def assumptions(self, certificate: Proof) -> list[str]:
        """A stored certificate must state these, so they may never be reworded."""

    @abstractmethod
    def read(self, document: Document, task: Any, policy: Any, bound: float) -> Proof:
        """The task and the policy have passed `misfit`."""

    @abstractmethod
    def write(self, certificate: Proof) -> Document: ...

    @abstractmethod
    def facts(self, certificate: Proof) -> Facts: ...


def require_name(document: Document, key: str, known: str) -> None:
    if document[key] != known:
        raise InputError(f"unknown {key} {document[key]!r}. This version checks {known!r}.")
