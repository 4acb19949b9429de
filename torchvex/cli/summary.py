"""What became of a folder's files, for the end of a long run."""

from dataclasses import dataclass, field
from pathlib import Path


@dataclass
class Summary:
    written: int = 0
    skipped: int = 0
    warned: list[Path] = field(default_factory=list)
    failed: list[Path] = field(default_factory=list)

    def add_written(self, source: Path, has_warnings: bool) -> None:
        self.written += 1
        if has_warnings:
            self.warned.append(source)

    def __str__(self) -> str:
        counts = [f"{self.written} written", f"{len(self.warned)} with warnings"]
        if self.skipped:
            counts.append(f"{self.skipped} skipped since the result exists")
        if self.failed:
            counts.append(f"{len(self.failed)} failed")
        names = [f"  warnings: {path}" for path in self.warned] + [
            f"  failed: {path}" for path in self.failed
        ]
        return "\n".join([f"Summary: {', '.join(counts)}", *names])
