"""What is wrong with a catalog file, and where."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass

from twbilling.core.errors import InvalidError
from twbilling.core.text import excerpt

MAX_PROBLEMS = 50

KeyPath = tuple[str | int, ...]


@dataclass(frozen=True)
class Problem:
    file: str
    line: int | None
    key: str | None
    message: str

    def __str__(self) -> str:
        place = self.file if self.line is None else f"{self.file}:{self.line}"
        return ": ".join(part for part in (place, self.key, self.message) if part)


class CatalogError(InvalidError):
    """The catalog cannot be used. `problems` is in the order of the file."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        found = sorted(dict.fromkeys(problems), key=lambda problem: problem.line or 0)
        self.problems = found[:MAX_PROBLEMS]
        lines = [str(problem) for problem in self.problems]
        if len(found) > MAX_PROBLEMS:
            lines.append(f"{found[0].file}: only the first {MAX_PROBLEMS} problems are shown")
        errors = [asdict(problem) for problem in self.problems]
        super().__init__("invalid_catalog", "\n".join(lines), errors=errors)


class Findings:
    """The problems met so far in one file."""

    def __init__(self, source: str) -> None:
        self._file = excerpt(source)
        self.problems: list[Problem] = []

    @property
    def full(self) -> bool:
        return len(self.problems) > MAX_PROBLEMS

    def add(self, line: int | None, path: KeyPath, message: str) -> None:
        if not self.full:
            self.problems.append(Problem(self._file, line, _key_text(path), excerpt(message)))

    def fatal(self, line: int | None, message: str, path: KeyPath = ()) -> CatalogError:
        """The error to raise for a problem past which nothing can be read."""
        del self.problems[MAX_PROBLEMS - 1 :]
        self.add(line, path, message)
        return CatalogError(self.problems)


def _key_text(path: KeyPath) -> str | None:
    steps = (f"[{step}]" if isinstance(step, int) else f".{excerpt(step, 80)}" for step in path)
    return "".join(steps).removeprefix(".") or None
