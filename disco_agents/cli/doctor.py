"""`disco doctor`: what a running node finds wrong, and what to do about it."""

import json

import typer

from disco_agents.cli.client import ApiOption, JsonOption, get
from disco_agents.cli.errors import UserError
from disco_agents.cli.tables import print_table


def doctor(api: ApiOption = None, as_json: JsonOption = False) -> None:
    """Check a running node's broker, federation links, switches and agents. Exits 1 on a failure."""
    from pydantic import TypeAdapter, ValidationError

    from disco_agents.schemas.doctor import Finding

    try:
        findings = TypeAdapter(list[Finding]).validate_python(get(api, "/v1/doctor"))
    except ValidationError:
        raise UserError("The server that answered is not a disco node. Check --api or DISCO_API.") from None
    except UserError as error:
        if as_json and error.status == 1:
            remedy = "Start the node with `disco run CONFIG`, or point --api at it."
            down = Finding(check="node", ok=False, detail=str(error), remedy=remedy)
            print(json.dumps([down.model_dump()], indent=2))
        raise
    if as_json:
        print(json.dumps([finding.model_dump() for finding in findings], indent=2))
    else:
        rows = []
        for finding in findings:
            rows.append(("ok" if finding.ok else "FAIL", finding.check, finding.detail))
            if finding.remedy:
                rows.append(("", "", f"Remedy: {finding.remedy}"))
        print_table(("", "", ""), rows)
    if not all(finding.ok for finding in findings):
        raise typer.Exit(1)
