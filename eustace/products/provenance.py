"""What every result says of its origin."""

import eustace

SOURCE = f"eustace {eustace.__version__}"


def cf_heading(title: str) -> dict[str, str]:
    return {"Conventions": "CF-1.8", "title": title, "source": SOURCE, "history": f"Made by {SOURCE}"}
