"""Loading only who records and where to, so that no secret, device or replayed file is needed."""

from pathlib import Path

from pydantic import ValidationError

from recorder.config.document import read_document
from recorder.config.load import _explain
from recorder.config.model import Place, Settings
from recorder.errors import UsageError


def load_place(path: Path) -> Place:
    document = read_document(path)
    others = Settings.model_fields.keys() - Place.model_fields.keys()
    given = document.content if isinstance(document.content, dict) else {}
    own = {key: value for key, value in given.items() if key.lower() not in others}
    try:
        return Place.model_validate(own, context={"folder": path.absolute().parent})
    except ValidationError as error:
        raise UsageError("\n".join(_explain(document, each) for each in error.errors())) from None
