// SPDX-License-Identifier: GPL-2.0 OR MIT
/* /dev/testnic, and the module's start and end. */

#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/nsproxy.h>
#include <linux/uaccess.h>

#include "testnic.h"

union request {
	char device[IFNAMSIZ];
	struct testnic_deliver deliver;
	struct testnic_collect collect;
	struct testnic_generate generate;
};

static int serve(struct net_device *dev, unsigned int command, union request *request)
{
	if (!dev || dev->rtnl_link_ops != &testnic_link_ops)
		return -ENODEV;

	switch (command) {
	case TESTNIC_DELIVER:
		return testnic_deliver(netdev_priv(dev), &request->deliver);
	case TESTNIC_COLLECT:
		return testnic_collect(netdev_priv(dev), &request->collect);
	case TESTNIC_GENERATE:
		return testnic_generate(netdev_priv(dev), &request->generate);
	default:
		return -ENOTTY;
	}
}

static long control_ioctl(struct file *file, unsigned int command, unsigned long argument)
{
	void __user *user = (void __user *)argument;
	size_t size = _IOC_SIZE(command);
	union request request = {};
	netdevice_tracker tracker;
	struct net_device *dev;
	int err;

	if (size > sizeof(request))
		return -ENOTTY;
	if (copy_from_user(&request, user, size))
		return -EFAULT;
	request.device[IFNAMSIZ - 1] = '\0';

	/* Deleting the device takes it down, which ends the request and so drops this reference. */
	dev = netdev_get_by_name(file->private_data, request.device, &tracker, GFP_KERNEL);
	err = serve(dev, command, &request);
	netdev_put(dev, &tracker);

	if (!err && copy_to_user(user, &request, size))
		return -EFAULT;
	return err;
}

static int control_open(struct inode *inode, struct file *file)
{
	file->private_data = get_net(current->nsproxy->net_ns);
	return 0;
}

static int control_release(struct inode *inode, struct file *file)
{
	put_net(file->private_data);
	return 0;
}

static const struct file_operations control_operations = {
	.owner = THIS_MODULE,
	.open = control_open,
	.release = control_release,
	.unlocked_ioctl = control_ioctl,
};

static struct miscdevice control = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = KBUILD_MODNAME,
	.fops = &control_operations,
	.mode = 0600,
};

static int __init testnic_module_init(void)
{
	int err = rtnl_link_register(&testnic_link_ops);

	if (err)
		return err;
	err = misc_register(&control);
	if (err)
		rtnl_link_unregister(&testnic_link_ops);
	return err;
}

static void __exit testnic_module_exit(void)
{
	misc_deregister(&control);
	rtnl_link_unregister(&testnic_link_ops);
}

module_init(testnic_module_init);
module_exit(testnic_module_exit);
MODULE_DESCRIPTION("A network card without hardware, for the tests of sdaftr");
MODULE_LICENSE("Dual MIT/GPL");
