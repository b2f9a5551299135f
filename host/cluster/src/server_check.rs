//! `check --server`: what only the cluster can tell. Nothing is stored.

use firesteel_core::Error;
use firesteel_job::objects::{text, title};
use firesteel_job::{Problem, Problems, Severity, has_executors};
use firesteel_plan::Plan;
use futures::future::join_all;
use http::Method;
use serde_json::{Value, json};

use crate::api::{Api, Collection, Failure};
use crate::create::post;

const ACCOUNT: &str = "spark.kubernetes.authenticate.driver.serviceAccountName";

pub async fn check_on_server(api: &Api, plan: &Plan, problems: &mut Problems) {
    if !dry_run(api, plan, problems).await {
        return;
    }
    for (plugin, expected) in &plan.expected {
        if let Err(error) = look_up(api, expected).await {
            problems.add_from(plugin, Severity::Error, error);
        }
    }
    let Some(driver) = &plan.driver else { return };
    let namespace = plan.application.namespace();
    review(api, namespace, None, submitter_needs(plan), problems).await;
    let has_own_credentials = !plan
        .effective_conf()
        .with_prefix("spark.kubernetes.authenticate.driver.mounted.")
        .is_empty();
    if has_executors(plan.effective_conf()) && !has_own_credentials {
        let spec = &driver.pod.pod["spec"];
        let account = [
            text(&spec["serviceAccountName"]),
            text(&spec["serviceAccount"]),
        ]
        .into_iter()
        .find(|name| !name.is_empty());
        review(
            api,
            namespace,
            Some(account.unwrap_or("default")),
            driver_needs(plan),
            problems,
        )
        .await;
    }
}

/// Returns whether the server can be asked anything more.
async fn dry_run(api: &Api, plan: &Plan, problems: &mut Problems) -> bool {
    let executors = if has_executors(plan.effective_conf()) {
        plan.executor_objects(1)
    } else {
        Vec::new()
    };
    let mut objects = [plan.driver_objects(), executors].concat();
    for metadata in objects
        .iter_mut()
        .filter_map(|object| object["metadata"].as_object_mut())
    {
        // An owner that does not exist yet has no uid.
        metadata.remove("ownerReferences");
    }
    let outcomes = join_all(
        objects
            .iter()
            .map(|object| post(api, object, "?dryRun=All")),
    )
    .await;
    for (object, (_, outcome)) in objects.iter().zip(outcomes) {
        let Err(failure) = outcome else { continue };
        if failure.is(409) && object["kind"] == "PersistentVolumeClaim" {
            continue;
        }
        let may_pass = failure.is(403) && failure.message.contains("exceeded quota");
        problems.add(Problem::new(
            if may_pass {
                Severity::Warning
            } else {
                Severity::Error
            },
            failure.explain(&format!("create {}", title(object))),
        ));
        if failure.code.is_none() || failure.is(401) {
            return false;
        }
    }
    true
}

async fn look_up(api: &Api, expected: &Value) -> Result<(), Error> {
    let missing =
        |what: String| Error::new(what).fix("create it, or name another in the job's conf");
    let unanswered = |failure: Failure| {
        tracing::warn!(
            "cannot tell whether {} exists: {}",
            title(expected),
            failure.message
        );
        Ok(())
    };
    let collection = match api.discover(expected).await {
        Ok(Some(collection)) => collection,
        Ok(None) => {
            return Err(Error::new(format!(
                "the cluster has no {} in {}",
                text(&expected["kind"]),
                text(&expected["apiVersion"])
            ))
            .fix("install its CRD"));
        }
        Err(failure) => return unanswered(failure),
    };
    match api
        .get(&collection.item(text(&expected["metadata"]["name"])))
        .await
    {
        Ok(stored) => first_difference("", expected, &stored).map_or(Ok(()), |difference| {
            Err(missing(format!("{}: {difference}", title(expected))))
        }),
        Err(failure) if failure.is(404) => {
            Err(missing(format!("{} does not exist", title(expected))))
        }
        Err(failure) => unanswered(failure),
    }
}

fn first_difference(path: &str, wanted: &Value, stored: &Value) -> Option<String> {
    match wanted.as_object() {
        Some(fields) => fields.iter().find_map(|(field, wanted)| {
            first_difference(&format!("{path}.{field}"), wanted, &stored[field])
        }),
        None => (wanted != stored)
            .then(|| format!("{} is {stored}, not {wanted}", path.trim_start_matches('.'))),
    }
}

struct Need {
    verb: &'static str,
    collection: Collection,
    /// A warning if the job runs without it, but cannot clean up or report.
    severity: Severity,
}

fn needs(collection: &Collection, vital: &[&'static str], helpful: &[&'static str]) -> Vec<Need> {
    let verbs = vital
        .iter()
        .map(|verb| (*verb, Severity::Error))
        .chain(helpful.iter().map(|verb| (*verb, Severity::Warning)));
    verbs
        .map(|(verb, severity)| Need {
            verb,
            collection: collection.clone(),
            severity,
        })
        .collect()
}

/// The dry run has covered `create`.
fn submitter_needs(plan: &Plan) -> Vec<Need> {
    let mut collections: Vec<Collection> = plan.before.iter().map(Collection::of).collect();
    collections.sort_by(|a, b| a.plural.cmp(&b.plural));
    collections.dedup_by(|a, b| a.plural == b.plural);
    let owned = collections
        .iter()
        .flat_map(|collection| needs(collection, &["patch"], &["get", "delete"]));
    owned
        .chain(needs(
            &Collection::core("pods", None),
            &[],
            &["get", "watch", "delete"],
        ))
        .collect()
}

fn driver_needs(plan: &Plan) -> Vec<Need> {
    let core = |plural| Collection::core(plural, None);
    let workload = |plural: &str| Collection {
        api_version: "apps/v1".to_owned(),
        plural: format!("{plural}s"),
        namespace: None,
    };
    let mut all = needs(
        &core("pods"),
        &["get", "list", "watch"],
        &["delete", "deletecollection", "patch"],
    );
    all.extend(
        match plan
            .effective_conf()
            .get("spark.kubernetes.allocation.pods.allocator")
        {
            Some(kind @ ("statefulset" | "deployment")) => {
                needs(&workload(kind), &["create", "patch"], &["delete"])
            }
            _ => needs(&core("pods"), &["create"], &[]),
        },
    );
    if plan
        .effective_conf()
        .flag("spark.kubernetes.executor.disableConfigMap")
        != Ok(Some(true))
    {
        all.extend(needs(
            &core("configmaps"),
            &["create"],
            &["deletecollection"],
        ));
    }
    if plan.executor_objects(1).len() > 1 {
        all.extend(needs(
            &core("persistentvolumeclaims"),
            &["create", "get", "list"],
            &["deletecollection"],
        ));
    }
    all.extend(needs(&core("services"), &[], &["deletecollection"]));
    all
}

/// Asks about a service account, or about whoever is asking.
async fn review(
    api: &Api,
    namespace: &str,
    account: Option<&str>,
    needs: Vec<Need>,
    problems: &mut Problems,
) {
    let answers = join_all(needs.iter().map(async |need| {
        let attributes = json!({"namespace": namespace, "verb": need.verb, "group": need.collection.group(), "resource": need.collection.plural});
        let mut review = json!({"apiVersion": "authorization.k8s.io/v1", "kind": "SelfSubjectAccessReview", "spec": {"resourceAttributes": attributes}});
        if let Some(account) = account {
            review["kind"] = json!("LocalSubjectAccessReview");
            review["metadata"] = json!({"namespace": namespace});
            review["spec"]["user"] = json!(format!("system:serviceaccount:{namespace}:{account}"));
            review["spec"]["groups"] = json!(["system:serviceaccounts", format!("system:serviceaccounts:{namespace}"), "system:authenticated"]);
        }
        api.send(Method::POST, &Collection::of(&review).path(), &review).await
    }))
    .await;
    let who = account.map_or_else(
        || "the submitter".to_owned(),
        |account| format!("the driver's service account {account}"),
    );
    if let Some(failure) = answers.iter().find_map(|answer| answer.as_ref().err()) {
        let unknown = Error::new(format!(
            "cannot check the permissions of {who}: {}",
            failure.message
        ));
        return problems
            .warn(unknown.fix("run this as someone who may create localsubjectaccessreviews"));
    }
    for (severity, effect) in [
        (Severity::Error, ""),
        (Severity::Warning, ", so clean-up or reporting may fail"),
    ] {
        let denied = needs
            .iter()
            .zip(answers.iter().flatten())
            .filter(|(need, answer)| {
                need.severity == severity && answer["status"]["allowed"] != true
            });
        let denied: Vec<String> = denied
            .map(|(need, _)| format!("{} {}", need.verb, need.collection.plural))
            .collect();
        if !denied.is_empty() {
            let mut error = Error::new(format!(
                "{who} may not {} in {namespace}{effect}",
                denied.join(", ")
            ))
            .fix("bind a Role that allows it");
            error.key = account.map(|_| ACCOUNT.to_owned());
            problems.add(Problem::new(severity, error));
        }
    }
}
