/* systemd's readiness protocol, as sd_notify(3) specifies it. Without systemd it does nothing. */
#ifndef PEERD_NOTIFY_H
#define PEERD_NOTIFY_H

void notify_supervisor(const char *message);

#endif
