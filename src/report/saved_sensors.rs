//! The part of a saved trace that tells of the pins and channels that its spec names.
//!
//! Invariant: it holds the assumptions as the chip has used them, so a replay needs neither the spec nor its defines.

use crate::chip::{Constraint, NodeId, Rules, Sensor, Sensors, Test};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

/// The sensor, the bit of its reading, and the nodes to go on to if that is 0 and if it is 1.
type SavedTest = (String, u8, NodeId, NodeId);

#[derive(Serialize, Deserialize)]
pub struct SavedSensors {
    kept: Vec<String>,
    probed: Vec<String>,
    constraints: Vec<Vec<SavedTest>>,
}

fn sensor(name: &str) -> Result<Sensor> {
    Sensor::named(name).with_context(|| format!("unknown pin or channel `{name}`"))
}

impl SavedSensors {
    /// `None` if the spec names none.
    pub fn new(rules: &Rules) -> Option<Self> {
        let names = |sensors: Sensors| sensors.iter().map(Sensor::name).collect();
        let saved = |test: &Test| (test.sensor.name(), test.bit, test.next[0], test.next[1]);
        let constraints = rules.constraints.iter().map(|constraint| constraint.tests().iter().map(saved).collect());
        (!(rules.model.sensed() | rules.model.probed).is_empty()).then(|| Self {
            kept: names(rules.model.kept),
            probed: names(rules.model.probed),
            constraints: constraints.collect(),
        })
    }

    pub fn restore(&self, rules: &mut Rules) -> Result<()> {
        let sensors = |names: &[String]| names.iter().map(|name| sensor(name)).collect::<Result<Sensors>>();
        (rules.model.kept, rules.model.probed) = (sensors(&self.kept)?, sensors(&self.probed)?);
        let test =
            |&(ref name, bit, clear, set): &SavedTest| Ok(Test { sensor: sensor(name)?, bit, next: [clear, set] });
        for tests in &self.constraints {
            let constraint = Constraint::new(tests.iter().map(test).collect::<Result<_>>()?);
            let constraint = constraint.filter(|constraint| !constraint.sensors().meets(rules.model.bound));
            rules.constrain(constraint.context("an assumption about inputs is damaged")?);
        }
        Ok(())
    }
}
