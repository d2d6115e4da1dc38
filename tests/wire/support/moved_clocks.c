/* Preloaded into a server, this adds seconds to its wall clock and to its boot clock. The two
 * numbers are the target of the link named by MOVED_CLOCKS, which a test can replace at once. */
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    long wall = 0, boot = 0;
    char text[64] = {0};
    if (clock != CLOCK_MONOTONIC && readlink(getenv("MOVED_CLOCKS"), text, sizeof text - 1) > 0)
        sscanf(text, "%ld %ld", &wall, &boot);
    int result = syscall(SYS_clock_gettime, clock, time);
    time->tv_sec += clock == CLOCK_REALTIME ? wall : clock == CLOCK_BOOTTIME ? boot : 0;
    return result;
}
