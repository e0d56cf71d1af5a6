"""Write the manual's reference pages from the source. With `--check`, fail if they are out of date."""

import sys

from reference.abilities import abilities
from reference.api import api
from reference.commands import commands
from reference.equations import equations
from reference.markdown import DOCS
from reference.topics import files, importing, logs, methods, problems, solvers, suites, systems

MADE = "<!-- Written by scripts/write_reference.py. Change the source, and run that. -->"
PAGES = (abilities, api, commands, equations, files, importing, logs, methods, problems, solvers, suites, systems)

for page in PAGES:
    title, *paragraphs = page()
    text = "\n\n".join([title, MADE, *paragraphs]) + "\n"
    file = DOCS / "reference" / f"{page.__name__}.md"
    if "--check" not in sys.argv:
        file.write_text(text, encoding="utf-8")
    elif file.read_text(encoding="utf-8") != text:
        sys.exit(f"docs/reference/{file.name} is out of date. Run: python scripts/write_reference.py")
