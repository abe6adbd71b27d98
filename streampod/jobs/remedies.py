"""Advice that several refusals share."""

from streampod.core.wording import option


def start_again() -> str:
    return f"Use {option('overwrite', True)} to start again from the inputs, or give {option('out')} another folder."
