"""Where a log comes from. The readers are imported on first use, since they load pandas."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from neuroctl.base.errors import warn
from neuroctl.base.tables import Listed
from neuroctl.logs.columns import LogColumns
from neuroctl.logs.log import Log


class LogFile(LogColumns):
    """The [agents.log] table. Several files are pooled."""

    file: Annotated[tuple[Annotated[str, BeforeValidator(str)], ...], Field(min_length=1), Listed]

    def read(self) -> list[Log]:
        from neuroctl.logs.readers.read import read

        return [read(path, self) for path in self.file]


def read_log(source: Any, **keys: Any) -> Log:
    """Read a text, .npz or .mat file, a DataFrame, or a mapping of arrays.

    The keywords are the keys of a scenario's [agents.log] table: `time` or `sample_time`, `inputs`,
    `states`, `outputs`, `noise` and so on.
    """
    from neuroctl.logs.readers.read import read

    log = read(source, LogColumns(**keys))
    warn(log.warnings)
    return log
