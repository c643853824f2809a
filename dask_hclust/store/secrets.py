"""Keeping the passwords and signatures of URLs out of messages, errors and attributes."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

# A password may hold a slash, as those of S3 do, but what looks like a port is not one.
_PASSWORD = r"""[^/\s]*(?=@)|(?!\d*[/\s?'":])(?:(?!://)[^@\n])*(?=@)"""
# Punctuation at the end belongs to the sentence, and `::` to the next link of a chained URL.
_QUERY = r"""(?:(?!::\w+://)[^\s'"<>])*?(?=[.,:;)\]]*(?:[\s'"<>]|$)|::\w+://)"""
# Of each, the first group stays and the second is the secret.
_SECRETS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(://[^/:\s\[]*)(:(?:{_PASSWORD}))",
        r"(https?://)([^/\s?]*@)",  # a token may stand in the user's place
        rf"""(https?://[^\s?'"]*)(\?{_QUERY})""",
        rf"""(://[^?'"\n]*)(\?[\w.%-]+={_QUERY})""",  # elsewhere a bare ? is a wildcard
    )
]


def without_secrets(text: str) -> str:
    """The text without the password, token and query of any URL in it."""
    for pattern in _SECRETS:
        text = pattern.sub(r"\1", text)
    return text


@contextlib.contextmanager
def hiding_secrets(*urls: object) -> Iterator[None]:
    """Let an error pass, with no secret of a URL left in what it, or any cause of it, prints.

    File systems often name a path without its protocol. Give the `urls` that are in use, and
    their secrets are found there too.
    """
    try:
        yield
    except BaseException as error:
        chain = _chain_of(error)
        texts = [str(each) for each in (*urls, *chain)]
        known = {match[2] for text in texts for rule in _SECRETS for match in rule.finditer(text)}
        for each in chain:
            _scrub(each, sorted(known, key=len, reverse=True))
        raise


def _chain_of(error: BaseException) -> list[BaseException]:
    chain = [error]
    for each in chain:
        members = each.exceptions if isinstance(each, BaseExceptionGroup) else ()
        for linked in (each.__cause__, each.__context__, *members):
            if linked is not None and not any(linked is seen for seen in chain):
                chain.append(linked)
    return chain


def _scrub(error: BaseException, known: list[str]) -> None:
    def clean(value: Any) -> Any:
        """The value itself, or its text if that has to change."""
        text = without_secrets(str(value))
        for secret in known:
            is_password = secret.startswith(":")
            text = text.replace(f"{secret}@", "@") if is_password else text.replace(secret, "")
        return value if text == str(value) else text

    message = clean(str(error))
    error.args = tuple(map(clean, error.args))
    if hasattr(error, "__notes__"):
        error.__notes__ = list(map(clean, error.__notes__))
    for field in ("strerror", "filename", "filename2") if isinstance(error, OSError) else ():
        if (value := getattr(error, field)) is not None:
            setattr(error, field, clean(value))
    # aiohttp's errors print from fields of their own, and their repr has the request's headers.
    if "Authorization" in repr(error) or any(clean(t) != t for t in (str(error), repr(error))):
        _print_only(error, message)


def _print_only(error: BaseException, message: str) -> None:
    """Make the error one of a subclass that prints, and pickles, nothing but the message."""
    kind = type(error)
    builtin = next(base for base in kind.__mro__ if base.__module__ == "builtins")
    members = {
        "__slots__": (),
        "__module__": kind.__module__,
        "__str__": lambda _: message,
        "__repr__": lambda _: f"{kind.__name__}({message!r})",
        "__reduce__": lambda _: (builtin, (message,)),
    }
    with contextlib.suppress(TypeError):  # an error of a built-in class cannot change it
        error.__class__ = type(kind.__name__, (kind,), members)
