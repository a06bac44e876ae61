"""Where a log comes from. The readers are imported on first use, since they load pandas."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from neuroctl.common.errors import InputError, warn
from neuroctl.common.keys import Listed
from neuroctl.logs.columns import LogColumns
from neuroctl.logs.log import Log


class LogFile(LogColumns):
    """The [agents.log] table. Several files are pooled; or joined in time, if each holds some of the signals."""

    file: Annotated[tuple[Annotated[str, BeforeValidator(str)], ...], Field(min_length=1), Listed]

    def read(self) -> list[Log]:
        from neuroctl.logs.readers.read import read

        return read(self.file, self)


def read_log(source: Any, **keys: Any) -> Log:
    """Read a recording, and return it as a Log.

    Parameters
    ----------
    source : path, DataFrame or mapping of arrays
        The recording; or a list of them, whose signals are joined in time.
    **keys : keywords
        The keys of a scenario's [agents.log] table: `time` or `sample_time`, `inputs`, `outputs`, `states` and so on.
    """
    from neuroctl.logs.readers.read import read

    sources = source if isinstance(source, list | tuple) else [source]
    logs = read(sources, LogColumns(**keys)) if sources else []
    if len(logs) != 1:
        raise InputError(f"these sources make {len(logs)} logs; read each by itself, and give the agent the list")
    (log,) = logs
    warn(*log.findings)
    return log
