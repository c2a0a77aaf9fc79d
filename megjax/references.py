"""Citing the works in references.toml, and listing those that a text cites."""

import tomllib
from dataclasses import dataclass
from functools import cache
from importlib.resources import files


@dataclass(frozen=True)
class Reference:
    """One work. As text it is the entry in a list of references."""

    topic: str
    authors: list[str]
    title: str
    year: int | str = "n.d."
    source: str = ""
    doi: str = ""

    def __str__(self) -> str:
        parts = [f"{', '.join(self.authors)} ({self.year})", self.title, self.source]
        return f"{'. '.join(filter(None, parts))}." + f" https://doi.org/{self.doi}" * bool(
            self.doi
        )

    @property
    def citation(self) -> str:
        """Its form within a sentence, such as "He and Wu, 2020"."""
        names = [author.partition(",")[0] for author in self.authors]
        return f"{' and '.join(names) if len(names) < 3 else f'{names[0]} et al.'}, {self.year}"


@cache
def references() -> dict[str, Reference]:
    """Every work by its key, in the order of their authors."""
    tables = tomllib.loads(files("megjax").joinpath("references.toml").read_text("utf-8"))
    works = {key: Reference(**table) for key, table in tables.items()}
    return dict(sorted(works.items(), key=lambda item: item[1].citation.casefold()))


def cite(*keys: str) -> str:
    """The citation of these works, in brackets."""
    return f"({'; '.join(references()[key].citation for key in keys)})"


def cited_in(*texts: str) -> list[str]:
    """The full references of all that these texts cite."""
    return [str(work) for work in references().values() if any(work.citation in t for t in texts)]
