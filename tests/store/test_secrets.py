"""No message shows a URL's password, token or signature."""

import pickle
import traceback

import pytest

from dask_hclust.store.secrets import hiding_secrets, without_secrets


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("sftp://ann:wo@rd@host:22/a@b", "sftp://ann@host:22/a@b"),
        ("s3://key:wo/rd@bucket/a", "s3://key@bucket/a"),
        ("ftp://ann@home.org:wo rd@host/a", "ftp://ann@home.org@host/a"),
        ("https://word@host/a and https://ann:word@host/b", "https://host/a and https://host/b"),
        (
            "No 'https://host/a?word'. See http://h/b?sig=w.d.",
            "No 'https://host/a'. See http://h/b.",
        ),
        ("az://box/my file.csv?sv=1&sig=word: absent", "az://box/my file.csv: absent"),
        ("zip://a.csv::s3://key:word@bucket/a.zip?sig=word", "zip://a.csv::s3://key@bucket/a.zip"),
    ],
)
def test_secrets_are_left_out(text, shown):
    assert without_secrets(text) == shown


@pytest.mark.parametrize(
    "text",
    [
        "data/part-?.csv?a=b",
        "s3://bucket/year=202?/part-?.csv",
        "abfs://box@account/a",
        "http://[::1]:80/a@b",
        "http://host:80/a@b",
        "s3://bucket: closed to ann@home.org",
    ],
)
def test_other_text_stays(text):
    assert without_secrets(text) == text


class RequestError(Exception):
    def __str__(self):
        return f"403 for {self.url}"


def test_the_whole_chain_of_an_error_is_scrubbed():
    url = "https://ann:made-up@host/a?sig=" + "made-up"

    @hiding_secrets(url)
    def fail():
        cause = RequestError()
        cause.url, cause.__context__ = url, KeyError([url])
        error = FileNotFoundError(2, "Absent", url.removeprefix("https:/"))
        error.add_note(f"While reading {url}")
        raise error from cause

    for _ in range(2):
        with pytest.raises(FileNotFoundError, match="host/a") as caught:
            fail()
        cause = caught.value.__cause__
        assert isinstance(cause, RequestError)
        printed = [*traceback.format_exception(caught.value), repr(caught.value), repr(cause)]
        assert "made-up" not in f"{printed} {pickle.dumps(cause)}"
