//! Keys whose values become Kubernetes names.

use firesteel_core::{Conf, Error, Result, keys};
use firesteel_job::names::{EXECUTOR_PREFIX_MAX, Rule};

pub(super) fn namespace(conf: &Conf) -> Result<()> {
    if let Some(name) = conf.get(keys::NAMESPACE)
        && !Rule::DnsLabel.allows(name)
    {
        let error = Error::at(keys::NAMESPACE, format!("{name:?} cannot be a namespace"));
        return Err(error.fix(Rule::DnsLabel.advice()));
    }
    Ok(())
}

pub(super) fn executor_prefix(conf: &Conf) -> Result<()> {
    if let Some(prefix) = conf.get(keys::EXECUTOR_POD_NAME_PREFIX)
        && (prefix.len() > EXECUTOR_PREFIX_MAX || !Rule::DnsSubdomain.allows(prefix))
    {
        let error = Error::at(keys::EXECUTOR_POD_NAME_PREFIX, "cannot begin a pod's name");
        return Err(error.fix(
            "use up to 237 lower-case letters, digits and '-', with a letter or digit at each end",
        ));
    }
    Ok(())
}
