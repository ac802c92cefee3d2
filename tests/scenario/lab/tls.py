"""Certificates for tests."""
import datetime

from lab.core import shell, system_program

CA_SETTINGS = """[ca]
default_ca = lab
[lab]
database = index
new_certs_dir = .
rand_serial = yes
unique_subject = no
default_md = sha256
copy_extensions = copy
policy = any
[any]
commonName = supplied
"""


class Authority:
    def __init__(self, lab, name):
        self.dir = lab.new_dir(name)
        self.trust = ["--tls-ca", self.dir / "ca.pem"]
        (self.dir / "ca.cnf").write_text(CA_SETTINGS)
        (self.dir / "index").touch()
        self._request("ca", "-x509", "-subj", f"/CN={name}", "-out", "ca.pem")

    def _openssl(self, *args):
        shell(system_program("openssl"), *args, cwd=self.dir)

    def _request(self, name, *args):
        self._openssl("req", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes",
                      "-keyout", f"{name}.key", *args)

    def issue(self, name, address, days=(-1, 90), directory=None):
        """Returns peerd's flags. `days` gives its validity, counted from now."""
        path = (directory or self.dir) / name
        now = datetime.datetime.now(datetime.timezone.utc)
        start, end = (f"{now + datetime.timedelta(day):%Y%m%d%H%M%SZ}" for day in days)
        self._request(path, "-subj", f"/CN={name}", "-addext", f"subjectAltName=IP:{address}",
                      "-out", "request")
        self._openssl("ca", "-batch", "-notext", "-config", "ca.cnf", "-cert", "ca.pem", "-keyfile",
                      "ca.key", "-startdate", start, "-enddate", end, "-in", "request",
                      "-out", f"{path}.pem")
        return ["--tls-cert", f"{path}.pem", "--tls-key", f"{path}.key"]
