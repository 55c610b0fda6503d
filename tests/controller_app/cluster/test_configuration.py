"""Validation of the `cluster` key, and that errors contain no secrets."""

import sys

import pytest

from controller_app.cluster.etcd import PASSWORD_VARIABLE, EtcdClient
from controller_app.config.configuration import load_settings
from splitcore import InputError, SplitcoreError


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.delenv(PASSWORD_VARIABLE, raising=False)

    def load_cluster(text):
        (tmp_path / "c.yaml").write_text(f"cluster: {text}")
        return load_settings(tmp_path / "c.yaml").cluster

    return load_cluster


def test_endpoints_accept_etcdctl_syntax_and_paths_are_config_relative(load, tmp_path):
    for text in "[127.0.0.1:2379, 'http://[::1]:2379/']", "'127.0.0.1:2379,http://[::1]:2379'":
        assert load(f"{{etcd: {text}}}").etcd == ("http://127.0.0.1:2379", "http://[::1]:2379")
    cluster = load("{etcd: 'https://localhost', ca_file: ca.pem, prefix: /a/}")
    assert (cluster.ca_file, cluster.prefix) == (str(tmp_path / "ca.pem"), "/a")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{etcd: []}", "one endpoint or more"),
        ("{lease: 3}", "one endpoint or more"),
        ("['http://localhost']", "keys with values"),
        ("{etcd: ['ftp://localhost']}", "not an endpoint"),
        ("{etcd: ['localhost:port']}", "not an endpoint"),
        ("{etcd: ['http://me:hunter2@localhost']}", "no credentials"),
        ("{etcd: ['http://me:hunter2,x@localhost']}", "no credentials"),
        ("{etcd: [localhost], user: me, password: hunter2}", "password_file"),
        ("{etcd: [localhost], user: me}", PASSWORD_VARIABLE),
        ("{etcd: [localhost], user: me, password_file: absent}", "absent"),
        ("{etcd: [localhost], lease: 1}", "from 2 to"),
        ("{etcd: [localhost], ca_file: ca.pem}", "write https"),
        ("{etcd: ['https://localhost'], cert_file: c.pem}", "go together"),
        ("{etcd: ['https://localhost'], ca_file: ca.pem}", "ca.pem: No such file"),
        ("{etcd: ['https://localhost'], ca_file: c.yaml}", "PEM"),
    ],
)
def test_invalid_cluster_is_rejected_with_cause(load, text, cause):
    with pytest.raises(InputError, match=cause) as error:
        EtcdClient(load(text))
    assert "hunter2" not in str(error.value)


def test_missing_client_library_is_reported(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "etcd3gw.client", None)
    with pytest.raises(SplitcoreError, match=r"splitcore\[cluster\]"):
        EtcdClient(load("{etcd: [localhost]}"))
