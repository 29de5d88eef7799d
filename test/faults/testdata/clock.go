// An overlay adds this file to the binary under test. It puts the wall clock
// ahead by the seconds in the file that FALSE_CLOCK names, for every package, and
// leaves the monotonic clock alone, as setting a host's clock does.
//
// It replaces the runtime's pointer to Linux's clock_gettime. An overlay on package
// time would do the same, but then every package would have to be compiled again.
package main

/*
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>

static volatile int64_t *ahead;

static int false_time(clockid_t clock, struct timespec *now) {
	int result = clock_gettime(clock, now);
	if (clock == CLOCK_REALTIME) now->tv_sec += *ahead;
	return result;
}

static uintptr_t false_clock(uintptr_t true_clock) {
	const char *path = getenv("FALSE_CLOCK");
	if (!path) return true_clock;
	ahead = mmap(NULL, sizeof *ahead, PROT_READ, MAP_SHARED, open(path, O_RDONLY), 0);
	if (ahead == MAP_FAILED) abort();
	return (uintptr_t)false_time;
}
*/
import "C"

import _ "unsafe" // for go:linkname

//go:linkname clockGettime runtime.vdsoClockgettimeSym
var clockGettime uintptr

func init() { clockGettime = uintptr(C.false_clock(C.uintptr_t(clockGettime))) }
