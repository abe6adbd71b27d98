"""The analyses as methods of a result."""

from streampod.stored import StoredResult


class Analyses:
    _stored: StoredResult
