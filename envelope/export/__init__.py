"""An envelope as a workbook, whose formulas check load cases without this package."""
