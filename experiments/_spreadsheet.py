"""Working out a workbook's formulas with LibreOffice."""

import shutil
import subprocess
from pathlib import Path

MISSING = "" if shutil.which("soffice") else "LibreOffice (soffice) is not installed"


def recalculated(*paths: Path) -> list[Path]:
    """Copies of workbooks in one folder, which hold the result of every formula."""
    folder = paths[0].parent.absolute() / "recalculated"
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", str(folder)]
    subprocess.run([*command, *map(str, paths)], check=True, capture_output=True)
    return [folder / path.name for path in paths]
