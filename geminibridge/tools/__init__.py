"""How to connect each tool: one source for `connect`, `launch`, the status page and the docs."""

from geminibridge.tools.integration import Integration, LaunchPlan, write_files
from geminibridge.tools.launch_rules import LaunchRules
from geminibridge.tools.registry import (
    client_name,
    client_name_to_launch,
    find,
    find_to_launch,
    launchable,
    load,
    of_client,
    sdk_variables,
)
from geminibridge.tools.template_vars import TemplateVars

__all__ = [
    "Integration",
    "LaunchPlan",
    "LaunchRules",
    "TemplateVars",
    "client_name",
    "client_name_to_launch",
    "find",
    "find_to_launch",
    "launchable",
    "load",
    "of_client",
    "sdk_variables",
    "write_files",
]
