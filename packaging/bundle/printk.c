// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * Stands in for printk in the Rust support that the module carries.
 *
 * Rust leaves the formatting of a message to the kernel's "%pA". A kernel without Rust lacks that,
 * and one with Rust from another compiler would misread the arguments.
 */

#include <linux/minmax.h>
#include <linux/printk.h>
#include <linux/sprintf.h>
#include <linux/stdarg.h>
#include <linux/string.h>

char *rust_fmt_argument(char *buf, char *end, const void *arguments);
int sdaftr_bundle_printk(const char *format, ...);

/* The format is a level and "%s: %pA", or for a continued line a level and "%pA". */
int sdaftr_bundle_printk(const char *format, ...)
{
	char line[256], *last = line + sizeof(line) - 1, *at = line;
	const char *rest = printk_skip_level(format);
	va_list list;

	va_start(list, format);
	at += scnprintf(at, last - at, "%.*s", (int)(rest - format), format);
	if (str_has_prefix(rest, "%s"))
		at += scnprintf(at, last - at, "%s: ", va_arg(list, const char *));
	at = rust_fmt_argument(at, last, va_arg(list, const void *));
	va_end(list);

	*min(at, last) = '\0';
	return _printk("%s", line);
}
