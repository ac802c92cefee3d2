"""A long download at its full size, which a sanitized worker's memory cannot show."""
import test_nginx_module_transfers as transfers
from lab.network import isolate

setUpModule = isolate
LongDownload = transfers.LongDownload
