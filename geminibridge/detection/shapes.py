"""Secrets that their own form gives away: vendors' keys, a JWT's signature, and addresses."""

import re
from collections.abc import Iterator

from geminibridge.detection.findings import LinearPattern, SecretSpan
from geminibridge.detection.values import is_reference, is_sample, looks_generated

_ALNUM = "[A-Za-z0-9]"
_VENDOR_KEYS = {
    "GeminiBridge": r"gb-[0-9a-f]{48}",
    "Google": r"AIza[\w-]{30,}|AQ\.[\w-]{30,}(\.[\w-]+)*|ya29\.[\w.-]{30,}|GOCSPX-[\w-]{20,}",
    "Google's refresh token": r"1//0[\w-]{40,}",
    "OpenAI, Anthropic and the like": r"sk-[\w-]{20,}",
    "Other model vendors": rf"(hf_|gsk_|xai-|pplx-|r8_|fw_|csk-|tvly-){_ALNUM}{{24,}}",
    "NVIDIA, Pinecone, LangSmith": r"(nvapi-|pcsk_|lsv2_(pt|sk)_)[\w-]{30,}",
    "Amazon": r"(AKIA|ASIA)[A-Z0-9]{16}\b",
    "Azure": r"\b[\w~.]{3}\dQ~[\w~.-]{31,34}",
    "GitHub": rf"gh[pousr]_{_ALNUM}{{30,}}|github_pat_\w{{40,}}",
    "GitLab": r"gl(pat|dt|rt|ptt|cbt)-[\w-]{20,}(\.[\w-]+)*",
    "Atlassian": r"ATATT3[\w=-]{40,}",
    "Slack": rf"(xox[abeprs]|xapp)-\d[\w-]{{14,}}|\bT[A-Z0-9]+/B[A-Z0-9]{{8,12}}/{_ALNUM}{{24}}",
    "Discord": r"webhooks/\d{17,20}/[\w-]{60,}|\b[MNO][A-Za-z\d]{23,25}\.[\w-]{6}\.[\w-]{27,38}\b",
    "Telegram": r"(bot)?\d{8,}:AA[\w-]{33}",
    "Stripe": rf"[sr]k_(live|test|prod)_{_ALNUM}{{16,}}|whsec_[A-Za-z0-9+/=]{{24,}}",
    "Square, Shopify": r"sq0(atp|csp)-[\w-]{22,}|shp(at|ca|pa|ss)_[0-9a-fA-F]{32}",
    "SendGrid": r"SG\.[\w-]{16,}\.[\w-]{30,}",
    "Twilio, Mailgun, Mailchimp": r"(SK|key-)[0-9a-f]{32}\b|\b[0-9a-f]{32}-us\d{1,2}\b",
    "Brevo": r"xkeysib-[\w-]{60,}",
    "Package registries": rf"npm_{_ALNUM}{{36}}|(pypi-Ag|dckr_pat_|rubygems_)[\w-]{{24,}}",
    "DigitalOcean, Databricks": r"do[opr]_v1_[0-9a-f]{64}|dapi[0-9a-f]{32}",
    "HashiCorp": rf"hv[sbr]\.[\w-]{{24,}}|\b{_ALNUM}{{14}}\.atlasv1\.[\w=-]{{60,}}",
    "age, Doppler, 1Password": r"AGE-SECRET-KEY-1[A-Z0-9]{58}|(dp\.(pt|st|sa)\.|ops_ey)[\w.-]{40,}",
    "Supabase, PlanetScale": r"sbp_[0-9a-f]{40}|(sb_secret_|pscale_(pw|tkn)_)[\w-]{22,}",
    "Linear, Notion": rf"(lin_api_|ntn_|secret_){_ALNUM}{{40,}}",
    "Grafana, Sentry": r"(glsa_|glc_|sntry[su]_)[\w+/=]{32,}",
    "Postman, Figma, Tailscale": r"(PMAK-|figd_|tskey-)[\w-]{30,}",
}
_JWT = r"eyJ[\w-]{8,}\.ey[\w-]{2,}\.[\w-]{16,}"
_SHAPES = LinearPattern("|".join([_JWT, *_VENDOR_KEYS.values()]))
_IS_JWT = re.compile(_JWT)
# So a longer word, or a piece of base64, is no key. An escape such as \n may come before one.
_IS_INSIDE_A_WORD = re.compile(r"(?<=[A-Za-z0-9])(?<!\\[nrt])(?<!%3D)(?<!%20)")
_ONLY_WORDS = re.compile(r"(?:[a-z]{0,15}+\d{0,4}+(?:[_.-]|\Z))++")
_MARKED_AS_SAMPLE = re.compile(r"EXAMPLE|(?i:\byour[_-])")

_ADDRESSES = LinearPattern(
    r"""://[^\s/"'`<>\\]+@|://[\w.%-]*:[A-Za-z0-9+/=]+@|[\w.-]:[^\s:"'`]+@(tcp|unix)\("""
)


def find_shapes(text: str) -> Iterator[SecretSpan]:
    for start, end in _SHAPES.spans(text):
        found = text[start:end]
        if _IS_INSIDE_A_WORD.match(text, start) or _MARKED_AS_SAMPLE.search(found):
            continue
        if _IS_JWT.match(found):  # its claims are no secret, and the model may need them
            yield SecretSpan(start + found.rindex(".") + 1, end, "token signature")
        elif not _ONLY_WORDS.fullmatch(found):
            yield SecretSpan(start, end, "vendor key")


def find_in_addresses(text: str) -> Iterator[SecretSpan]:
    """Finds the password before an address's `@`, or a token that stands there alone."""
    for start, end in _ADDRESSES.spans(text):
        at_sign = text.rindex("@", start, end)
        is_url = text.startswith("://", start)
        user_start = start + 3 if is_url else start
        colon = text.find(":", user_start, at_sign)
        if colon < 0:
            user = text[user_start:at_sign]
            if len(user) >= 20 and looks_generated(user) and not is_reference(user):
                yield SecretSpan(user_start, at_sign, "password")
            continue
        password = text[colon + 1 : at_sign]
        is_no_password = re.match(r"\d+[?#,]|\]", password)  # a port, or a manual's brackets
        is_port_and_path = "/" in password and not looks_generated(password.replace("/", ""))
        is_oracles_sample = text.startswith("scott:tiger@", user_start)
        if not password or is_no_password or is_port_and_path or is_oracles_sample:
            continue
        if not (is_reference(password) or is_sample(password)):
            yield SecretSpan(colon + 1, at_sign, "password")
