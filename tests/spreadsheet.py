"""Fill in a workbook's quote sheet as a person would, and have LibreOffice work it out."""

import math
import shutil
import subprocess
from decimal import Decimal

import openpyxl
import pytest

OFFICE = shutil.which("soffice") or shutil.which("libreoffice")
needs_office = pytest.mark.skipif(OFFICE is None, reason="LibreOffice is not installed")


def section(sheet, heading):
    """The rows under a heading, as far as the next blank one."""
    rows = list(sheet.iter_rows())
    start = next(at for at, row in enumerate(rows) if row[0].value == heading) + 1
    end = next((at for at in range(start, len(rows)) if rows[at][0].value is None), len(rows))
    return rows[start:end]


def _typed(value, cell):
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is not None and cell.number_format == "@":
        return str(value) or "(empty text)"
    return float(value) if isinstance(value, Decimal) else value


def fill_in(path, policies):
    """Add a copy of the quote sheet for each policy, named by its position."""
    book = openpyxl.load_workbook(path)
    for sheet in (sheet for sheet in book if sheet.title not in ("Quote", "Card", "Lists")):
        book.remove(sheet)
    for at, policy in enumerate(policies):
        sheet = book.copy_worksheet(book["Quote"])
        sheet.title = f"policy {at}"
        for name, cell, *_ in section(sheet, "The policy")[1:]:
            cell.value = _typed(policy[name.value], cell)
            if isinstance(cell.value, str):
                cell.data_type = "s"
    book.save(path)


def recalculated(paths, folder):
    """Each workbook with the results of its formulas, from one run of LibreOffice."""
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    command = [OFFICE, profile, "--headless", "--convert-to", "xlsx", "--outdir", folder / "out"]
    subprocess.run([*command, *paths], check=True, capture_output=True, timeout=600)
    return [openpyxl.load_workbook(folder / "out" / each.name, data_only=True) for each in paths]


def premiums(sheet):
    """What the sheet charges, under the names that `rate` gives."""
    *perils, total = section(sheet, "The premium")
    found = {f"estimate_{row[0].value}": row[1].value for row in perils}
    found["estimate"] = total[1].value
    return {name: None if value == "no rate" else value for name, value in found.items()}
