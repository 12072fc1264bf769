from pathlib import Path

from tests.cli.commands import edgemarket, refusal

DATA = Path(__file__).parent / "data"


class Importer:
    """Runs `edgemarket import`. Each keyword is a file: a path, or its text or bytes."""

    def __init__(self, folder):
        self.folder = folder
        self.notes = ""

    def __call__(self, *flags, **files):
        done = edgemarket("import", *flags, *self._saved(files))
        self.notes = done.stderr
        return done.json

    def refusal(self, *flags, **files):
        return refusal("import", *flags, *self._saved(files)).replace(f"{self.folder}/", "")

    def _saved(self, files):
        for name, content in files.items():
            path = content if isinstance(content, Path) else self.folder / f"{name}.csv"
            if path is not content:
                path.write_bytes(content.encode() if isinstance(content, str) else content)
            yield from (f"--{name}", path)


def demand(scenario):
    return {service["id"]: service["demand"] for service in scenario["services"]}
