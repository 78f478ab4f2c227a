//! Each agent's configuration, as the manual tells its user to write it.

use std::{
    fmt::Write,
    path::PathBuf,
    sync::{Arc, LazyLock},
};

use earnest_bitcoin::BitcoinChain;
use earnest_evm::EvmChain;
use earnest_link::NamedChain;
use earnest_party_agent::Config;

use crate::{
    chains::Chain,
    keys,
    plan::{Conduct, Network, Plan, SUBJECT},
    strangers,
    world::{Link, url},
};

/// The one file that the agents read. The model takes any password.
static COOKIE: LazyLock<PathBuf> = LazyLock::new(|| {
    let path = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join("simulator.cookie");
    if !path.exists() {
        earnest_service::write_private(&path, b"__cookie__:model").unwrap();
    }
    path
});

pub fn config(plan: &Plan, party: usize) -> Config {
    let mut text = format!("name = 'agent{party}'\ndata = 'nowhere'\n");
    let cap = if plan.flood.is_empty() { 50_000 } else { strangers::CAP_DOLLARS };
    if party == SUBJECT && !plan.flood.is_empty() {
        _ = writeln!(text, "max_live_deals = {}", strangers::PLACES);
    }
    for peer in plan.deals.iter().flat_map(|deal| deal.rivals()).filter(|_| party == SUBJECT) {
        _ = writeln!(text, "[peer.agent{peer}]\nkey = '{}'", keys::of(peer).public());
    }
    if party == SUBJECT && plan.has_policy {
        text += "[policy]\nleast_premium = '0.5%'\nlongest_lock = '10d'\nleast_delta = '2h'\nspread = '0.3%'\n\
                 longest_free_option = '5d'\n";
        _ = writeln!(text, "largest_exposure = {cap}");
        for holding in plan.holdings() {
            let (chain, asset) = (plan.networks[holding.0].name(), plan.asset(holding));
            let (symbol, price, largest) = (asset.symbol, asset.price, asset.text(asset.worth(45_000)));
            _ = writeln!(text, "[[policy.asset]]\nchain = '{chain}'\nasset = '{symbol}'\nprice = {price}");
            _ = writeln!(text, "largest_amount = '{largest}'");
        }
    }
    toml::from_str(&text).unwrap()
}

fn bitcoin_table(url: &str) -> String {
    format!("url = '{url}'\nnetwork = 'bitcoin'\ncookie_file = '{}'\naddresses = 20", COOKIE.display())
}

fn evm_table(chain: &Chain, place: usize, urls: &[String], conduct: Option<&Conduct>) -> String {
    let network = chain.network;
    let fallbacks: String = urls[1..].iter().map(|url| format!("{{ url = '{url}' }},")).collect();
    let token = |(place, (asset, token)): (usize, (&crate::plan::Asset, &Option<_>))| {
        let is_counterfeit = place == 1 && conduct == Some(&Conduct::Counterfeit);
        token.map(|token| {
            format!("{} = '{}'\n", asset.symbol, if is_counterfeit { chain.counterfeit } else { token })
        })
    };
    let tokens: String = network.assets().iter().zip(&chain.tokens).enumerate().filter_map(token).collect();
    let (confirmations, bound_ms) = match (conduct, network) {
        (Some(Conduct::ShortDelta), _) => ("1".into(), 12_000),
        (_, Network::Ethereum { waits_for_finality: true }) => {
            ("'finalized'".into(), network.inclusion_bound_ms())
        }
        _ => (network.confirmations().to_string(), network.inclusion_bound_ms()),
    };
    format!(
        "url = '{}'\nfallbacks = [{fallbacks}]\nchain_id = {}\ncontract = '{}'\ndeals_contract = '{}'\n\
         bitcoin_contract = '{}'\nkeystore = 'unused'\npassword_file = 'unused'\nconfirmations = {confirmations}\n\
         block_interval = '{}ms'\ninclusion_bound = '{bound_ms}ms'\n[tokens]\n{tokens}",
        urls[0],
        place + 1,
        chain.contracts[0],
        chain.contracts[1],
        chain.contracts[2],
        network.block_ms(),
    )
}

pub fn clients(plan: &Plan, link: &Link) -> Vec<NamedChain> {
    let (keys, conduct) = (keys::of(link.party), plan.deal_of(link.party).map(|deal| &deal.conduct));
    let client = |place: usize| -> NamedChain {
        let (network, outside) = (plan.networks[place], Arc::new(link.clone()));
        let table = {
            let chain = &link.world.get().chains[place];
            let urls: Vec<_> = chain.endpoints[link.party].iter().map(|&own| url(place, own)).collect();
            match network {
                Network::Bitcoin => bitcoin_table(&urls[0]),
                _ => evm_table(chain, place, &urls, conduct),
            }
        };
        let name = network.name();
        let client: Arc<dyn earnest_link::Chain> = match network {
            Network::Bitcoin => Arc::new(
                BitcoinChain::with(name, toml::from_str(&table).unwrap(), &keys.phrase(), outside).unwrap(),
            ),
            _ => Arc::new(
                EvmChain::with(name, toml::from_str(&table).unwrap(), keys.wallet(), outside).unwrap(),
            ),
        };
        (name.into(), client)
    };
    vec![client(0), client(1)]
}
