"""`python -m streampod` is the `streampod` command."""

from streampod.cli.main import main

main()
