"""The configuration file. Values are read as text, since YAML takes 0000000000000010 for 8."""

from pathlib import Path
from typing import Any

from pydantic import ValidationError

from controller_app.config import schema
from controller_app.config.name_resolution import extract_named_entries
from controller_app.config.validation import InputFault, iter_faults
from controller_app.model.settings import ControllerSettings, InvalidKeyError
from splitcore import InputError
from splitcore.text.encodings import read_text
from splitcore.text.yaml_parser import find_line, load_yaml


def load_settings(path: Path) -> ControllerSettings:
    """Load the configuration file at `path`. Raises InputError with the file, line and key."""
    data = load_yaml(read_text(path), str(path))
    if data is None:
        return ControllerSettings()
    try:
        config = schema.ConfigFile.model_validate(data, context=path.parent)
        settings = schema.build_settings(config)
        settings.validate_consistency()
        return extract_named_entries(settings)
    except ValidationError as error:
        faults = list(iter_faults(error))
    except InvalidKeyError as error:
        faults = [InputFault(error.key_path, str(error))]
    line, message = min(
        ((_find_fault_line(data, fault), fault.message) for fault in faults),
        key=lambda located: located[0],
    )
    raise InputError(f"{path}, line {line}: {message}")


def _find_fault_line(data: Any, fault: InputFault) -> int:
    """Return the fault's line. `find_line` skips the synonyms that the file does not use."""
    synonyms = [key for key, name in schema.SYNONYMS.items() if name in fault.key_path[-1:]]
    return find_line(data, (*fault.key_path, *synonyms))
