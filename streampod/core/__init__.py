"""What every layer speaks of: settings, series, catalogs, calendars and the wording of messages."""
